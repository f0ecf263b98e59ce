import subprocess
import sys

import pytest

PROBE = "import sys; {}; print([m for m in {!r} if m in sys.modules])"


@pytest.mark.parametrize(
    ("statement", "absent"),
    [
        (
            "import jax; old = dict(jax.config.values); import jaxssm.factorial; "
            "assert old.items() <= jax.config.values.items()",
            ["mne", "sklearn", "pandas", "matplotlib", "numpyro"],
        ),
        ("from jaxssm.cli import main; main(['decompose', '--help'])", ["jax", "mne"]),
        ("from jaxssm import clean", ["jaxssm.report", "sklearn", "numpyro"]),
    ],
    ids=["the core", "help", "cleaning"],
)
def test_only_what_is_needed_is_loaded(statement, absent):
    command = [sys.executable, "-c", PROBE.format(statement, absent)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert output.splitlines()[-1] == "[]"
