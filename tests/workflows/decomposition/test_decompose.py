import dataclasses
import html
import inspect

import mne
import numpy as np
import pytest

import jaxssm
from jaxssm import simulate
from jaxssm.workflows.decomposition._options import Options
from tests.workflows.decomposition.common import SIMULATION, decibels, decompose, usual

pytestmark = pytest.mark.usefixtures("quick_compile")

DATA = SIMULATION.data


def test_the_true_sources_are_kept_and_described():
    found = usual()
    assert found.kinds == ["rhythm"] * 4 + ["mains"] + ["drift"] * 2
    assert found.pruned and found.status == jaxssm.Status.CONVERGED
    assert np.diff(found.elbo).min() > -1e-6
    match, correlations = SIMULATION.match(found.sources)
    assert correlations[2:].min() > 0.93
    np.testing.assert_allclose(found.frequencies[match[2:]], [6, 10, 10.5, 20, 50], atol=0.3)
    np.testing.assert_allclose(found.bandwidths[match[2:6]], [0.8, 0.6, 0.8, 1.5], rtol=0.5)
    np.testing.assert_allclose(
        found.source_sd[match[2:6]], (1 - correlations[2:6] ** 2) ** 0.5, rtol=0.4
    )
    np.testing.assert_allclose(found.amplitude * np.cos(found.phase), found.sources, atol=1e-9)
    # Slower than the rhythms, the background holds a part of the drifts' tails.
    rest = np.diff(DATA - found.mixing @ found.sources) / 2**0.5
    assert 2e-6 < rest.std(axis=1).mean() < 4e-6


def test_volts_and_microvolts_give_the_same_result():
    named, counts = decompose(DATA), []
    for unit in (1e6, 1e-7):
        found = decompose(unit * DATA)
        np.testing.assert_allclose(found.sources, named.sources, atol=1e-6)
        np.testing.assert_allclose(1e6 / unit * found.mixing, 1e6 * named.mixing, atol=1e-4)
        counts.append((named.elbo[-1] - found.elbo[-1]) / np.log(unit))
    # A change of unit shifts the bound by its logarithm, once for each number that is modelled.
    assert counts[0] == pytest.approx(counts[1], abs=5e-4)
    assert counts[0] == pytest.approx(DATA.size, rel=1e-3)


def test_apply_removes_what_is_named_and_no_more():
    found, raw = usual(), SIMULATION.to_raw()
    theta = int(np.abs(found.frequencies - 6).argmin())
    cleaned, gone = found.apply(raw, exclude=["mains", theta]).get_data(), [theta, 4]
    np.testing.assert_allclose(
        cleaned, DATA - found.mixing[:, gone] @ found.sources[gone], atol=1e-15
    )
    assert decibels(cleaned, DATA, 49.5, 50.5) < -25 and abs(decibels(cleaned, DATA, 9, 25)) < 0.1
    np.testing.assert_array_equal(raw.get_data(), DATA)
    np.testing.assert_array_equal(found.apply(DATA, ["mains", theta]), cleaned)


def test_apply_matches_names_and_passes_the_rest_through():
    names = ["trigger", *SIMULATION.ch_names[::-1]]
    info = mne.create_info(names, 250, ["stim"] + ["eeg"] * 6)
    raw = mne.io.RawArray(np.vstack([np.arange(7500) % 7, DATA[::-1]]), info, first_samp=40)
    raw.set_annotations(mne.Annotations([3], [1], ["cue"]))
    cleaned = usual().apply(raw, "mains")
    np.testing.assert_allclose(cleaned.get_data()[:0:-1], usual().apply(DATA, "mains"), atol=1e-15)
    assert cleaned.annotations == raw.annotations and cleaned.first_samp == 40
    raw.info["bads"] = ["ch2"]
    raw["ch2"] = 1e3 * DATA[:1]
    cleaned = usual().apply(raw, "mains")
    np.testing.assert_array_equal(*(each.get_data(["trigger", "ch2"]) for each in (cleaned, raw)))
    assert decibels(*(each.get_data("ch4") for each in (cleaned, raw)), 49.5, 50.5) < -20
    with pytest.raises(ValueError, match="lack the fitted channels 'ch0'"):
        usual().apply(raw.drop_channels("ch0"), "mains")


def test_apply_takes_new_data_at_a_higher_rate():
    fast = simulate.eeg(seconds=30, sfreq=500, channels=6, seed=100)
    cleaned = usual().apply(fast.data, "mains", sfreq=500)
    assert decibels(cleaned, fast.data, 49.5, 50.5, 500) < -25
    assert abs(decibels(cleaned, fast.data, 130, 250, 500)) < 0.01


def test_saving_keeps_everything(tmp_path):
    usual().save(tmp_path / "model")
    again = jaxssm.load(tmp_path / "model")
    assert again.table.equals(usual().table) and again.proposed == usual().proposed
    np.testing.assert_array_equal(again.apply(DATA, "drift"), usual().apply(DATA, "drift"))


def test_channel_names_stay_text_in_the_report(tmp_path):
    raw = SIMULATION.to_raw()
    names = ["<script>", "=1+1", "$x^{$", "a&b", "../é", '"']
    raw.rename_channels(dict(zip(raw.ch_names, names, strict=True)))
    found = decompose(raw)
    found.report(tmp_path / "r.html", raw, title="<b>")
    page = (tmp_path / "r.html").read_text()
    assert "<script>" not in page and "<h1>&lt;b&gt;</h1>" in page and "://" not in page
    assert set(found.table["channel"]) <= {
        html.unescape(cell.split(">")[-1]) for cell in page.split("</td>")
    }
    assert len(found.plot_sources("rhythm").axes) == 12


def test_dead_channels_and_trailing_zeros_are_left_out_and_kept():
    railed = np.clip(100 * DATA[0], -1e-4, 1e-4)
    data = np.pad(np.vstack([DATA, np.zeros(7500), railed]), ((0, 0), (0, 200)))
    with pytest.warns(UserWarning, match="flat, railed or empty.*'6', '7'"):
        found = decompose(data)
    np.testing.assert_allclose(found.frequencies, usual().frequencies, atol=1e-3)
    cleaned = found.apply(data, ["mains", "drift"])
    np.testing.assert_array_equal(cleaned[6:], data[6:])
    assert not cleaned[:, 7500:].any()


@pytest.mark.slow
def test_a_duplicate_channel_changes_little():
    found = decompose(np.vstack([DATA, DATA[:1]]))
    np.testing.assert_allclose(found.mixing[6], found.mixing[0])
    assert SIMULATION.match(found.sources)[1][2:].min() > 0.93


def test_epochs_bad_spans_gaps_and_jumps_make_stretches():
    epochs = DATA.reshape(6, 3, 2500).transpose(1, 0, 2)
    by_epoch = decompose(mne.EpochsArray(epochs, SIMULATION.to_raw().info))
    assert by_epoch.sources.shape == (3, 7, 2500)
    assert SIMULATION.match(np.hstack(by_epoch.sources))[1][2:].min() > 0.9
    cleaned = by_epoch.apply(mne.EpochsArray(epochs, SIMULATION.to_raw().info), "mains")
    assert isinstance(cleaned, mne.BaseEpochs)
    assert decibels(cleaned.get_data(), epochs, 49.5, 50.5) < -25

    wild, gap = np.random.default_rng(0).normal(0, 1e-2, (6, 100)), np.full((6, 100), np.nan)
    raw = mne.io.RawArray(np.hstack([epochs[0], wild, epochs[1], gap, epochs[2]]), cleaned.info)
    raw.set_annotations(mne.Annotations([10], [0.4], ["BAD_movement"]))
    found = decompose(raw)
    np.testing.assert_allclose(found.elbo[-1], by_epoch.elbo[-1])
    assert found.used.sum() == 7500 and np.isfinite(found.sources).all()
    np.testing.assert_array_equal(
        np.isnan(found.apply(raw, "mains").get_data()), np.isnan(raw.get_data())
    )

    jumped = DATA + 5e-3 * np.outer(np.arange(6) == 2, np.arange(7500) >= 1700)
    assert SIMULATION.match(usual().transform(jumped))[1][2:].min() > 0.9


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((DATA,), {}, "no sampling rate"),
        ((DATA.T, 250), {}, "looks transposed"),
        ((DATA[:, :50], 250), {}, "Too few samples"),
        ((DATA * 0, 250), {}, "Every sample is flat"),
        ((DATA, 250, [[130]]), {}, "above the Nyquist"),
        ((DATA, 250), {"model": "ica"}, "model must be one of"),
        ((DATA, 250), {"channels": ["Cz"]}, "no channel 'Cz'"),
        ((DATA, 250), {"start": 40}, "lasts 30 s"),
        ((DATA, 250), {"resample": 500}, "resample must be a rate below"),
        ((DATA, 250), {"mixing": np.eye(6)}, "needs sources="),
        ((SIMULATION.to_raw(), 100), {}, "sampled at 250 Hz, not 100"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jaxssm.decompose(*arguments, **options)


def test_what_cannot_fit_in_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"the limit is .* GB\. Ask for fewer sources"):
        jaxssm.decompose(DATA, 250, [jaxssm.Source(order=10_000)] * 10)
    with pytest.raises(MemoryError, match="shorter span"):
        jaxssm.decompose(np.broadcast_to(1.0, (300, 10**10)), 250)


def test_a_railed_span_at_a_higher_rate_spares_the_other_channels():
    fast = simulate.eeg(seconds=30, sfreq=500, channels=6, seed=100).data
    railed = np.where((np.arange(6)[:, None] == 0) & (np.arange(15000) // 1000 == 2), 0.1875, fast)
    clean, found = (usual().apply(data, "mains", sfreq=500) for data in (fast, railed))
    assert np.abs(found - clean)[1:].std() < 2e-6 and np.all(found[0, 2000:3000] == 0.1875)


def test_an_artefact_marked_bad_shifts_nothing_a_second_later():
    raw = SIMULATION.to_raw().set_annotations(mne.Annotations(4, 0.4, "BAD"))
    before = usual().apply(raw, "drift").get_data()
    raw[0, 1000:1100] = DATA[:1, 1000:1100] + 0.05
    after = usual().apply(raw, "drift").get_data()
    np.testing.assert_allclose(after[:, 1350:], before[:, 1350:], atol=1e-6)


def test_channels_keep_the_order_given_and_numbers_are_names_too():
    raw = mne.io.RawArray(DATA, mne.create_info(6, 250, "eeg"))
    found = decompose(raw, channels=list("543210"))
    assert found.ch_names == list("543210")
    shuffled = found.apply(raw.copy().reorder_channels(list("102345")), "mains")
    np.testing.assert_allclose(
        shuffled.get_data(list("012345")), usual().apply(DATA, "mains"), atol=2e-7
    )
    with pytest.raises(ValueError, match="flatnonzero"):
        found.apply(raw, [kind == "mains" for kind in found.kinds])


def test_lazy_epochs_and_empty_selections():
    epochs = mne.make_fixed_length_epochs(SIMULATION.to_raw(), 4)
    found = decompose(epochs)
    np.testing.assert_array_equal(found.apply(epochs).get_data(), epochs.get_data())
    np.testing.assert_array_equal(found.apply(DATA, sfreq=500), DATA)
    with pytest.raises(ValueError, match="longer epochs"):
        found.apply(np.stack([DATA[:, :7]] * 2), "mains")


def test_clean_and_decompose_have_the_same_options():
    arguments = list(inspect.signature(jaxssm.decompose).parameters.values())[2:]
    assert {x.name: x.default for x in arguments} == dataclasses.asdict(Options())
    with pytest.raises(TypeError, match=r"'sauces'\. The options are sources, "):
        jaxssm.clean(SIMULATION.data, 250, sauces=[10])


def test_a_saved_kind_that_is_not_known_is_refused(tmp_path):
    dataclasses.replace(usual(), kinds=[*usual().kinds[1:], "chewing"]).save(tmp_path / "model")
    with pytest.raises(ValueError, match="of the kind 'chewing'"):
        jaxssm.load(tmp_path / "model")
