import jax
import numpy as np
import pytest

from jaxssm import Status, factorial
from jaxssm.factorial._model import penalty
from tests.workflows.cohort import hosts

pytestmark = pytest.mark.usefixtures("quick_compile")

GOOD = np.arange(len(hosts.LENGTHS)) != hosts.BAD


@pytest.fixture(scope="module")
def shared():
    return hosts.shared_fit()


@pytest.mark.slow
def test_shared_dynamics_are_found_and_a_bad_subject_is_left_out(shared):
    assert shared.status.tolist() == np.where(GOOD, Status.CONVERGED, Status.NON_FINITE).tolist()
    transitions = shared.params.transitions[GOOD]
    assert np.ptp(transitions, axis=0).max() < 1e-12
    poles = np.linalg.eigvals(transitions[0])[:, 0]
    np.testing.assert_allclose(np.abs(np.angle(poles)) * 50 / np.pi, hosts.FREQUENCIES, atol=0.2)
    np.testing.assert_allclose(np.abs(poles), 0.97, atol=0.015)


@pytest.mark.slow
def test_the_objective_is_the_subjects_bounds_with_the_dynamics_paid_for_once(shared):
    @jax.jit
    def terms(model, y, length):
        return factorial.bound(model, y, length=length), penalty(model) - penalty(model, 0)

    bounds, costs = jax.vmap(terms)(shared.params, hosts.cohort(), hosts.LENGTHS)
    expected = np.sum(bounds[GOOD]) + np.sum(costs[GOOD][1:])
    np.testing.assert_allclose(shared.objective[0], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("devices", [8, 2], ids=["eight devices", "two hosts"])
def test_more_devices_find_the_same(shared, tmp_path, devices):
    if devices == 8:
        assert hosts.launch(tmp_path, "found", devices).wait(300) == 0
    else:
        assert hosts.on_two_hosts(tmp_path, "found") == [0, 0]
    count, trace, status, transitions, likelihoods = np.load(tmp_path / "found.npz").values()
    assert count == devices and status.tolist() == shared.status.tolist()
    np.testing.assert_allclose(trace[0, :10], shared.trace[0, :10], rtol=1e-10)
    np.testing.assert_allclose(transitions[GOOD], shared.params.transitions[GOOD], atol=1e-4)
    np.testing.assert_allclose(likelihoods, hosts.separate_likelihoods())
