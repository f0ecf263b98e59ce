import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import jaxssm

Y = np.random.default_rng(0).normal(size=(40, 2))
U = (np.arange(640) // 80 % 2.0)[:, None]
STUDY = {"y": Y, "u": U, "tr": 2.0, "a": np.ones((2, 2)), "c": [[1], [0]], "name": "sub-07"}
SERIES = pd.DataFrame(Y, columns=["V1", "MT: left"])
EVENTS = pd.DataFrame(
    {"onset": [10, 30, 41, 50], "duration": [5, 10, 0, np.nan], "trial_type": [*"abbc"]}
)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"y": np.where(np.arange(40)[:, None] == 4, np.nan, Y)},
            "NaN or infinity, first in scan 5",
        ),
        ({"y": Y.T}, "time first"),
        ({"y": Y * [1, 0] + 3}, "region R2 is flat"),
        ({"u": U.T}, "1 bins for 40 scans"),
        ({"u": 0 * U}, "no input drives"),
        ({"c": np.ones((2, 2))}, r"mask c has shape \(2, 2\), but .* 1 inputs"),
        ({"b": np.ones((3, 3, 1))}, "mask b"),
        ({"confounds": np.ones(39)}, "39 rows for 40 scans"),
        ({"delays": [1, 3]}, "from 0 to 2 s"),
        ({"tr": 2000}, "milliseconds"),
        ({"regions": ["V1", "V1"]}, "a name of its own"),
    ],
)
def test_a_faulty_study_is_refused_by_name(change, message):
    with pytest.raises(ValueError, match=f"In sub-07, .*{message}"):
        jaxssm.DCMStudy(**STUDY | change)


def write(path, **changes):
    model = {
        "a": np.ones((2, 2)),
        "b": [[0, 0], [1, 0]],
        "c": [[1], [0]],
        "d": np.zeros((2, 2, 0)),
        "U": {"u": scipy.sparse.csc_array(U), "dt": 0.125, "name": np.array(["Task"], object)},
        "Y": {"y": Y, "dt": 2.0, "name": np.array(["V1", "V5"], object)},
        "options": {"centre": 1, "two_state": 0},
    }
    scipy.io.savemat(path, {"DCM": model | changes})
    return path


def test_a_file_with_one_input_and_few_fields_is_read(tmp_path):
    study = jaxssm.read_dcm(write(tmp_path / "DCM_a.mat"))
    assert (study.name, study.regions, study.inputs) == ("DCM_a", ("V1", "V5"), ("Task",))
    assert study.b.tolist() == [[[False], [False]], [[True], [False]]] and study.center
    np.testing.assert_array_equal(study.delays, [1, 1])
    np.testing.assert_array_equal(study.u, U)
    with pytest.warns(UserWarning, match="priors of its own"):
        jaxssm.read_dcm(write(tmp_path / "DCM_a.mat", M={"pC": np.eye(14)}))


VARIANCES = {"A": np.full((2, 2), 1 / 64), "B": [[0, 0], [1, 0]], "C": [1, 0], "h": [1 / 256] * 4}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"options": {"precision": 2}}, "options.precision"),
        ({"options": {"maxnodes": 1}}, "options.maxnodes of 1"),
        ({"options": {"nmax": 1}}, "options.maxnodes of 1"),
        ({"options": {"maxit": 4}}, "4 iterations"),
        ({"options": {"P": {"A": np.ones((2, 2))}}}, "starting values"),
        ({"c": [[4], [0]]}, "other than 1 in c"),
        ({"b": [[0, 0], [0.5, 0]]}, "other than 1 in b"),
        ({"M": {"pC": VARIANCES | {"C": [2, 0]}}}, "priors of its own"),
        ({"M": {"pE": {"A": (1 - np.eye(2)) / 128, "C": [1, 0]}}}, "priors of its own"),
        ({"Y": {"y": Y, "dt": 2.0, "Q": np.eye(80) + np.eye(80, k=1) / 5}}, "model of the noise"),
    ],
)
def test_what_spm_would_heed_is_named(tmp_path, changes, message):
    with pytest.warns(UserWarning, match=f"{message}.*differ from SPM's"):
        jaxssm.read_dcm(write(tmp_path / "DCM.mat", **changes))


@pytest.mark.filterwarnings("error::UserWarning")
def test_spms_defaults_need_no_warning_however_they_are_spelt(tmp_path):
    options = {"precision": np.log(64), "maxnodes": 16, "maxit": 128}
    jaxssm.read_dcm(write(tmp_path / "DCM.mat", options=options, M={"pC": VARIANCES}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"options": {"two_state": 1}}, "two-state DCM"),
        ({"options": {"stochastic": 1}}, "stochastic DCM"),
        ({"d": np.ones((2, 2, 2))}, "nonlinear DCM"),
        ({"options": {"induced": 1}}, "spectral DCM"),
        ({"options": {"analysis": "CSD"}}, "spectral DCM"),
        ({"U": {"u": np.r_[np.zeros((32, 1)), U], "dt": 0.125}}, "32 leading bins"),
        ({"Y": {"y": Y}}, "lacks DCM.Y.dt"),
    ],
)
def test_other_kinds_of_model_are_refused(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        jaxssm.read_dcm(write(tmp_path / "DCM.mat", **changes))


def test_a_damaged_file_is_refused(tmp_path):
    path = write(tmp_path / "DCM.mat")
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(ValueError, match="damaged"):
        jaxssm.read_dcm(path)


def test_events_become_inputs_and_text_becomes_masks():
    series, connections = SERIES.assign(time=np.arange(40)), "a->V1, b : V1 → MT: left"
    with pytest.warns(UserWarning, match=r"no connection names \['time', 'c'\]"):
        study = jaxssm.dcm_from_events(series, EVENTS, 2, connections, high_pass=50)
    assert (study.regions, study.inputs) == (("V1", "MT: left"), ("a", "b"))
    np.testing.assert_array_equal(np.flatnonzero(study.u[:, 0]), np.arange(80, 121))
    np.testing.assert_array_equal(study.u.sum(axis=0), [41, 81 + 1])
    assert np.argwhere(study.b).tolist() == [[1, 0, 1]] and np.argwhere(study.c).tolist() == [
        [0, 0]
    ]
    assert study.a.tolist() == [[True, False], [True, True]]
    np.testing.assert_allclose(study.confounds.T @ study.confounds, np.eye(4), atol=1e-12)


def test_the_inputs_are_those_that_spm_made_for_the_attention_study(data):
    spm = jaxssm.read_dcm(data / "fmri/DCM_attention_bwd.mat")
    u = spm.u[:, -1]
    onsets = np.flatnonzero(np.diff(u, prepend=0) > 0) * spm.tr / 16
    events = pd.DataFrame({"onset": onsets, "duration": 10 * spm.tr, "trial_type": "a"})
    study = jaxssm.dcm_from_events(spm.y[:, :1], events, spm.tr, "a -> R1")
    np.testing.assert_array_equal(study.u[:, 0], u)


def test_events_without_a_duration_are_impulses_and_long_codes_stay_apart(tmp_path):
    rows = [
        "onset\tduration\ttrial_type\tmodulation",
        "10\tn/a\t1000001\t2",
        "20\t0.01\t1000002\t1",
    ]
    (tmp_path / "events.tsv").write_text("\n".join([*rows, ""]))
    with pytest.warns(UserWarning, match="1 of 2 events have no dur|'modulation' is not") as said:
        study = jaxssm.dcm_from_events(Y, tmp_path / "events.tsv", 2, "1000001->R1, 1000002->R2")
    assert np.argwhere(study.u).tolist() == [[80, 0], [160, 1]] and len(said) == 2
    np.testing.assert_array_equal(study.u.max(axis=0), [8, 1])


@pytest.mark.parametrize(
    ("events", "connections", "message"),
    [
        (EVENTS, "a -> V2", "cannot read the connection 'a -> V2'"),
        (EVENTS, "V1 -> MT: left", "nothing drives"),
        (EVENTS.fillna(-1), "c -> V1", "event 4 has no"),
        (EVENTS.assign(duration=[5, 10, 0, "long"]), "c -> V1", "event 4 has no"),
        (EVENTS.assign(onset=EVENTS["onset"] * 1000), "a -> V1", "onsets in seconds"),
        (EVENTS.drop(columns="duration"), "a -> V1", "one each of onset"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no connection names")
def test_faulty_events_are_refused_by_name(events, connections, message):
    with pytest.raises(ValueError, match=f"In sub-07, .*{message}"):
        jaxssm.dcm_from_events(SERIES, events, 2, connections, name="sub-07")
