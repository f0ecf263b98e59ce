"""The measurements behind the manual's figures. `python -m benchmarks` lists them."""

import os
import sys
from pathlib import Path


def data_folder() -> Path:
    return Path(
        os.environ.get("JAXSSM_DATA")
        or sys.exit("Set JAXSSM_DATA to the folder of recordings, which docs/data.md describes.")
    )
