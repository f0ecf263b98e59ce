"""The number of sources, restarts, and the other members of the family."""

import numpy as np
import pytest

import jaxssm
from jaxssm import simulate
from tests.workflows.decomposition.common import SIMULATION, SOURCES

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.slow
def test_the_letters_demonstration_keeps_three_sources_after_restarts():
    mixture = simulate.random_sources(seed=101)
    found = jaxssm.decompose(mixture.data, 1, [jaxssm.Source(order=7)] * 5, restarts=2)
    assert len(found.kinds) == 3 and mixture.match(found.sources)[1].mean() > 0.9
    assert np.diff(found.elbo).min() > -1e-6


@pytest.mark.slow
def test_a_lead_field_gives_sources_in_its_units_by_maximum_likelihood():
    found = jaxssm.decompose(
        SIMULATION.data,
        250,
        SOURCES[:7],
        model="ml",
        mixing=SIMULATION.mixing,
        stop=8,
        resample=125,
    )
    np.testing.assert_allclose(found.mixing, SIMULATION.mixing)
    assert found.sfreq == 125
    assert (found.sources - SIMULATION.sources[:, :2000:2])[2:].std(axis=1).max() < 0.35
