"""The real fMRI studies, and SPM's fits of them. JAXSSM_DATA names the folder of recordings.

Attention: Büchel and Friston (1997). Laterality: Seghier et al. (2011), Zeidman et al. (2019).
"""

import dataclasses
import json

import numpy as np

import jaxssm
from benchmarks import data_folder

FOLDER = data_folder() / "fmri"


def laterality() -> list[jaxssm.DCMStudy]:
    file = dict(np.load(FOLDER / "laterality.npz"))
    shared = {key: file[key] for key in ("a", "b", "c", "delays", "regions", "inputs")}
    shared["center"] = file["centre"]
    return [
        jaxssm.DCMStudy(y, u, file["TR"], confounds=confounds, name=f"sub-{number:02}", **shared)
        for y, u, confounds, number in zip(
            file["y_raw"], file["u"], file["X0"], file["subjects"], strict=True
        )
    ]


def references() -> dict[str, tuple[jaxssm.DCMStudy, dict]]:
    """Each study that SPM fitted, with what it found."""
    studies = {f"laterality_{study.name}": study for study in laterality()}
    for model in ("attention_bwd", "attention_fwd"):
        studies[model] = jaxssm.read_dcm(FOLDER / f"DCM_{model}.mat")
        studies[f"{model}_delay1.61"] = early = dataclasses.replace(studies[model], delays=1.61)
        studies[f"{model}_delay1.61_centred"] = dataclasses.replace(early, center=True)
    fits = json.loads((FOLDER / "spm-reference.json").read_text())["fits"]
    return {name: (studies[name], fit) for name, fit in fits.items()}
