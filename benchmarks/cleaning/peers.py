"""The automatic cleaners that people use today. Each takes a Raw, and returns named arrays."""

import mne
import numpy as np
import pywt
from meegkit.asr import ASR
from mne_icalabel import label_components
from pyprep import NoisyChannels

_ARTEFACTS = {"muscle artifact", "eye blink", "heart beat", "line noise", "channel noise"}


def ica(raw):
    """Extended Picard, with components chosen by ICLabel or by MNE's own detectors."""
    if len(raw.ch_names) == 1:
        return {}
    raw = raw.copy().set_montage("standard_1005", match_case=False)
    filtered = raw.copy().filter(1, None)
    model = mne.preprocessing.ICA(
        min(len(raw.ch_names), 30),
        method="picard",
        fit_params={"ortho": False, "extended": True},
        random_state=0,
    ).fit(filtered)
    labels = label_components(filtered, model, "iclabel")["labels"]
    frontal = [name for name in ("Fp1", "Fp2", "AF7", "AF8") if name in raw.ch_names][:2]
    # A z-score of 3 cannot be reached among a few components.
    rule = {"measure": "correlation", "threshold": 0.8} if len(raw.ch_names) < 19 else {}
    chosen = {
        "ICA, ICLabel": [n for n, label in enumerate(labels) if label in _ARTEFACTS],
        "ICA, find_bads": model.find_bads_eog(filtered, frontal, **rule)[0]
        + model.find_bads_muscle(filtered)[0],
    }
    return {k: model.apply(raw.copy(), exclude=v).get_data() for k, v in chosen.items()}


def asr(raw):
    """Calibrated on the dirty data, and run in steps of a second."""
    x, rate, cleaned = raw.get_data() * 1e6, round(raw.info["sfreq"]), {}
    for cutoff in (5, 20) if len(x) > 1 else ():
        model = ASR(sfreq=rate, cutoff=cutoff)
        model.fit(x)
        parts = [model.transform(x[:, at : at + rate]) for at in range(0, x.shape[1], rate)]
        cleaned[f"ASR, cutoff {cutoff}"] = np.hstack(parts).real / 1e6
    return cleaned


def high_passed_asr(raw):
    return asr(raw.copy().filter(0.5, None))


def after_prep(raw):
    """PyPREP marks bad channels, ICLabel or ASR cleans the others, and the bad are interpolated."""
    noisy = NoisyChannels(raw.copy(), random_state=0)
    try:
        noisy.find_all_bads()
    except OSError:  # RANSAC needs more good channels.
        noisy.find_all_bads(ransac=False)
    bads = noisy.get_bads() if len(noisy.get_bads()) < len(raw.ch_names) - 4 else []
    good = raw.copy().drop_channels(bads)
    averaged = good.copy().set_eeg_reference("average")
    filtered = averaged.copy().filter(1, 100 if raw.info["sfreq"] > 220 else None)
    extended = {"ortho": False, "extended": True}
    model = mne.preprocessing.ICA(
        len(good.ch_names) - 1, method="picard", fit_params=extended, random_state=0
    ).fit(filtered)
    found = label_components(filtered, model, "iclabel")
    sure = zip(found["labels"], found["y_pred_proba"], strict=True)
    chosen = [n for n, (label, p) in enumerate(sure) if label in _ARTEFACTS and p > 0.8]
    results = {"ICLabel": model.apply(averaged, exclude=chosen).get_data()} | high_passed_asr(good)

    def whole(cleaned):
        result = raw.copy()
        result[good.ch_names], result.info["bads"] = cleaned, bads
        return result.interpolate_bads(origin=(0, 0, 0.04)).get_data()

    return {f"PyPREP, {name}": whole(x) for name, x in results.items()}


def wavelet(raw):
    """Drop the stationary sym4 coefficients that lie past three robust deviations."""
    rows = []
    for row in raw.get_data():
        bands = pywt.swt(row, "sym4", 6, trim_approx=True, norm=True)
        kept = [np.where(np.abs(c) > 3 * np.median(np.abs(c)) / 0.6745, 0, c) for c in bands]
        rows.append(pywt.iswt(kept, "sym4", norm=True))
    return {"wavelet": np.array(rows)}
