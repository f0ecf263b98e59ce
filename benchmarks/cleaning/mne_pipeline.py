"""The usual automatic cleaning, as a user's script: `python mne_pipeline.py FILE OUT`."""

import sys

import mne
from mne_icalabel import label_components

mne.set_log_level("error")
raw = mne.io.read_raw(sys.argv[1], preload=True)
raw.filter(1, None).notch_filter(60, notch_widths=1)
ica = mne.preprocessing.ICA(
    30, method="picard", fit_params={"ortho": False, "extended": True}, random_state=0
).fit(raw)
labels = label_components(raw, ica, "iclabel")["labels"]
exclude = [n for n, label in enumerate(labels) if label not in ("brain", "other")]
ica.apply(raw, exclude=exclude).save(sys.argv[2], overwrite=True)
