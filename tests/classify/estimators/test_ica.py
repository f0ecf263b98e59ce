import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfiltfilt
from scipy.stats import gennorm
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from jaxssm.classify import GenerativeICA
from jaxssm.classify.features._levelling import thin
from tests.classify.simulated import LABELS, MIXING, NAMES, as_epochs, rhythms, signals

pytestmark = pytest.mark.usefixtures("quick_compile")

X, TEST = signals(), signals(1)


@pytest.fixture(scope="module")
def model():
    return GenerativeICA().fit(X, LABELS)


def test_it_finds_the_source_that_tells_the_classes_apart(model):
    assert model.score(TEST, LABELS) > 0.9
    pattern = model.patterns_[:, 0, 0].mean(axis=0)
    assert abs(pattern @ MIXING[:, 0]) > 0.98 * np.linalg.norm(pattern) * np.linalg.norm(
        MIXING[:, 0]
    )
    assert model.scales_[0, 0, 0] > model.scales_[1, 0, 0]
    assert_allclose(
        model.filters_ @ model.patterns_.mT, np.tile(np.eye(3), (2, 1, 1, 1)), atol=1e-9
    )
    loudness = model.sources(TEST)[:, 0, 0, 0].std(axis=1)
    assert loudness[LABELS == "left"].mean() > 1.1 * loudness[LABELS == "right"].mean()
    alpha, grid = model.exponents_[1, 0, 2], np.linspace(-2, 2, 5)
    expected = gennorm(alpha, scale=model.scales_[1, 0, 2] / gennorm(alpha).std()).pdf(grid)
    assert_allclose(model.source_density(grid)[1, 0, 2], expected)


def test_volts_and_a_redundant_or_flat_channel_change_nothing(model):
    def dress(X):
        return 1e-6 * np.concatenate([X, -X.sum(1, keepdims=True), 0 * X[:, :1] + 3], axis=1)

    volts = GenerativeICA().fit(1e-6 * X, LABELS)
    assert_allclose(volts.predict_proba(1e-6 * TEST), model.predict_proba(TEST), atol=1e-6)
    deficient = GenerativeICA().fit(dress(X), LABELS)
    assert deficient.filters_.shape[2:] == (3, 5)
    assert_allclose(deficient.predict_proba(dress(TEST)), model.predict_proba(TEST), atol=0.03)
    alone = [
        GenerativeICA(bands=0).fit(f(X), LABELS).predict_proba(f(TEST)) for f in (dress, np.array)
    ]
    assert_allclose(*alone, atol=0.03)


def test_unequal_classes_work_and_do_not_compile_again(model, caplog):
    labels = np.where(np.arange(40) % 5 == 0, "left", "right")
    with jax.log_compiles():
        unequal = GenerativeICA().fit(signals(2, labels), labels)
    assert "Compiling" not in caplog.text
    assert unequal.score(TEST, LABELS) > 0.85


def test_calibration_doubts_classes_that_do_not_differ():
    def loss(calibrate):
        gains = np.exp(0.4 * np.random.default_rng(0).normal(size=(2, 40, 3, 1)))
        train, test = (gain * signals(seed, gain=1) for seed, gain in enumerate(gains))
        model = GenerativeICA(shrinkage=0.0, calibrate=calibrate).fit(train, LABELS)
        return log_loss(LABELS, model.predict_proba(test))

    assert loss(True) < 0.8 < 1.5 < loss(False)


def test_shrinkage_pulls_the_classes_together(model):
    free, held = (GenerativeICA(shrinkage=s).fit(X, LABELS).filters_ for s in (0.0, 100.0))
    gaps = [np.linalg.norm(f[0] - f[1]) for f in (free, model.filters_, held)]
    assert gaps[0] > gaps[1] > 10 * gaps[2]


def test_epochs_bring_labels_and_channel_names(model):
    named = GenerativeICA().fit(as_epochs(X))
    shuffled = as_epochs(TEST[:, ::-1], NAMES[::-1])
    assert_allclose(named.predict_proba(shuffled), model.predict_proba(TEST), atol=1e-6)
    assert named.score(shuffled) == model.score(TEST, LABELS)
    with pytest.raises(ValueError, match=r"lacks the model's channels \['C4'\]"):
        named.predict(as_epochs(TEST, ["C3", "Cz", "Oz"]))
    with pytest.raises(ValueError, match="Resample"):
        named.predict(as_epochs(TEST, sfreq=200))


def test_scikit_learn_searches_and_cross_validates(model):
    both, labels = np.concatenate([X, TEST]), np.tile(LABELS, 2)
    scores = cross_val_score(GenerativeICA(), both, labels, cv=KFold(2), error_score="raise")
    assert scores[1] == model.score(TEST, LABELS)
    grid = {"calibrate": [False, True]}
    search = GridSearchCV(GenerativeICA(), grid, cv=KFold(2), refit=False, scoring="roc_auc")
    assert search.fit(both, labels).cv_results_["mean_test_score"].min() > 0.95


def test_gtica_of_order_0_is_gica():
    fits = [GenerativeICA(0, bands=0, floor=floor).fit(X, LABELS) for floor in (None, 100)]
    assert_allclose(*(fit.predict_proba(TEST) for fit in fits))


@pytest.mark.slow
def test_gtica_wins_where_only_spectra_differ_and_its_dynamics_yield_where_they_mislead():
    sections = butter(4, (0.05, 0.9), "band", output="sos")
    train, test = (sosfiltfilt(sections, rhythms(seed)) for seed in (0, 1))
    static, temporal = (GenerativeICA(order, bands=0).fit(train, LABELS) for order in (0, 2))
    assert static.score(test, LABELS) < 0.75 < 0.95 < temporal.score(test, LABELS)
    assert temporal.floor_ == 0.01

    def hissing(seed):
        """A strong slow rhythm tells the class, and a weak hiss comes and goes above it."""
        rng = np.random.default_rng(seed)
        slow = sosfiltfilt(butter(4, (0.08, 0.2), "band", output="sos"), signals(seed, gain=2.5))
        hiss = sosfiltfilt(butter(2, 0.3, "high", output="sos"), rng.normal(size=X.shape))
        return slow + 0.05 * np.exp(0.7 * rng.normal(size=(len(X), 3, 1))) * hiss

    plain, chosen = (GenerativeICA(2, bands=0, floor=x).fit(hissing(0), LABELS) for x in (0, None))
    new = np.concatenate([hissing(seed) for seed in range(1, 5)]), np.tile(LABELS, 4)
    assert chosen.floor_ == 100 and chosen.score(*new) > max(0.93, plain.score(*new) + 0.05)


@pytest.mark.slow
def test_gtica_with_shared_mixing_hears_a_change_of_frequency_and_gica_does_not():
    train, test = rhythms(), rhythms(1)
    temporal = GenerativeICA(ar_order=2, shared_mixing=True, plain=True).fit(train, LABELS)
    assert temporal.score(test, LABELS) > 0.95
    assert_allclose(temporal.filters_[0], temporal.filters_[1])
    assert_allclose(temporal.ar_coefs_[:, 0, 0, 0], 1.8 * np.cos([0.5, 0.8]), atol=0.15)
    assert GenerativeICA(bands=0).fit(train, LABELS).score(test, LABELS) < 0.75


@pytest.mark.slow
def test_a_fine_tuned_mixture_follows_a_change_of_regime():
    def session(seed):
        sources = np.linalg.solve(MIXING, signals(seed, gain=2))
        sources[20:, 1] *= 4
        return MIXING @ sources

    model = GenerativeICA(n_mixtures=2, finetune=0.01).fit(session(0), LABELS)
    regimes = model.regime_proba(session(1))[::2, 0].argmax(axis=1)
    assert regimes.tolist() == [regimes[0]] * 10 + [1 - regimes[0]] * 10
    assert_allclose(model.weights_, 0.5, atol=0.1)
    assert model.score(session(1), LABELS) > 0.9


def test_thinning_keeps_each_epochs_covariance():
    whole = X.mT.copy()
    whole[0], whole[1, :, 0] = 0, 0
    kept = thin(whole)
    assert kept.shape == (40, 75, 3)
    assert_allclose(kept.mT @ kept / 75, whole.mT @ whole / 150, atol=1e-6)
