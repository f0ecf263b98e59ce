import dataclasses
import json

import numpy as np
import pytest
import scipy.io
from scipy.signal import lfilter

import jaxssm
from tests.dcm.common import CAPACITY, groups

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.slow
def test_the_attention_models_match_spm_and_the_winner_turns_on_the_delay(data):
    references = json.loads((data / "fmri" / "spm-reference.json").read_text())["fits"]
    paths = {model: data / "fmri" / f"DCM_attention_{model}.mat" for model in ("bwd", "fwd")}
    fits = {model: jaxssm.fit_dcm(path) for model, path in paths.items()}
    early = {m: jaxssm.fit_dcm(dataclasses.replace(f.study, delays=1.61)) for m, f in fits.items()}
    for model, fit in fits.items():
        spm = scipy.io.loadmat(paths[model], simplify_cells=True)["DCM"]
        for field in "ABC":
            np.testing.assert_allclose(getattr(fit, field), spm["Ep"][field], atol=0.01)
        np.testing.assert_allclose(np.diag(fit.cov)[:9], spm["Vp"]["A"].ravel(), rtol=0.02)
        np.testing.assert_allclose(fit.predicted, spm["y"], atol=0.01)
        assert fit.free_energy == pytest.approx(spm["F"], abs=3)
        reference = references[f"attention_{model}_delay1.61"]
        assert early[model].free_energy == pytest.approx(reference["F"], abs=3)
        assert 100 * early[model].explained == pytest.approx(reference["explained_pct"], abs=0.1)
    assert [jaxssm.compare_dcm(each)["model"][0] for each in (fits, early)] == ["bwd", "fwd"]


@pytest.mark.slow
def test_limits_widen_for_noise_that_is_loud_and_correlated():
    study = groups().studies[1]
    noise = lfilter(
        [1], [1, -0.5], np.random.default_rng(0).normal(size=(12, *study.y.shape)), axis=1
    )
    noisy = [dataclasses.replace(study, y=study.y + 0.5 * study.y.std() * x) for x in noise]
    fits = [jaxssm.fit_dcm(each, scheme="converged", restarts=1) for each in noisy]
    scatter = np.std([fit.table["mean"] for fit in fits], axis=0, ddof=1)[:16]
    ours, spms = fits[0].table["sd"][:16], np.sqrt(np.diag(fits[0].cov))[:16]
    assert 0.5 < np.median(scatter / ours) < 2 and np.median(scatter / spms) > 3


def test_a_fit_is_tabulated_compared_and_saved(tmp_path):
    study, lines = groups().studies[1], []
    fit = jaxssm.fit_dcm(study, scheme="converged", restarts=3, progress=lines.append)
    assert len(lines) == len(fit.starts) == 3 and fit.explained > 0.95
    row = fit.table.query(
        "parameter == 'B' and source == 'R1' and target == 'R2' and input == 'u2'"
    )
    assert row["mean"].item() == fit.B[1, 0, 1] and row["probability"].item() > 0.99

    late = dataclasses.replace(study, u=np.roll(study.u, 160, axis=0), name="late")
    table = jaxssm.compare_dcm([jaxssm.fit_dcm(late, scheme="converged", restarts=1), fit])
    assert table["model"].tolist() == ["sub-02", "late"] and table["probability"][0] > 0.99
    with pytest.raises(ValueError, match="differ in their data"):
        jaxssm.compare_dcm([fit, dataclasses.replace(fit, study=groups().studies[2])])

    fit.save(tmp_path / "fit.safetensors")
    again = jaxssm.load(tmp_path / "fit.safetensors")
    assert again.table.equals(fit.table) and repr(again) == repr(fit)
    assert again.mean.dtype == np.float64


def test_a_model_that_cannot_start_is_an_error():
    study = groups().studies[1]
    with pytest.raises(FloatingPointError, match="sub-02 explodes"):
        jaxssm.fit_dcm(dataclasses.replace(study, u=study.u * 1e200), scheme="converged")


@pytest.mark.slow
def test_a_sweep_finds_the_groups_with_calibrated_estimates(tmp_path):
    truth = groups()
    found = jaxssm.cluster_dcm(truth.studies, CAPACITY, selection="sweep", restarts=2)
    np.testing.assert_array_equal(found.labels != found.labels[0], truth.labels)
    assert found.responsibilities.shape == (12, 2) and np.diff(found.trace).min() > -1e-8
    assert [len(y) for y in found.predicted[:2]] == [64, 80]
    assert found.assignments["explained"].min() > 0.9
    true = np.hstack([field.reshape(12, -1) for field in vars(truth.parameters).values()])
    assert 0.9 < np.mean((found.mean - true) ** 2 < 4 * np.diagonal(found.cov, 0, 1, 2)) < 0.995
    np.testing.assert_allclose(found.B, truth.parameters.B, atol=0.2)
    assert np.argsort(found.sweep).tolist() == [0, 2, 1]

    found.save(tmp_path / "group.safetensors")
    again = jaxssm.load(tmp_path / "group.safetensors")
    assert again.table.equals(found.table) and again.cluster_table.equals(found.cluster_table)


@pytest.mark.slow
def test_a_subject_that_cannot_start_is_named():
    *studies, odd = groups().studies
    with pytest.raises(FloatingPointError, match="sub-12 explodes"):
        jaxssm.cluster_dcm([*studies, dataclasses.replace(odd, u=odd.u * 1e200)], CAPACITY)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"a": np.eye(2)}, "the mask a"), ({"inputs": ["u2", "u1"]}, "inputs")],
)
def test_a_subject_with_another_model_is_named(change, message):
    *studies, odd = groups().studies
    with pytest.raises(ValueError, match=f"sub-12 and sub-01 differ in {message}"):
        jaxssm.cluster_dcm([*studies, dataclasses.replace(odd, **change)])
