import jax
import jax.numpy as jnp

from jaxssm.io import _computing, computing


def test_programs_are_kept_on_disk_during_a_workflow_and_not_after(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(_computing, "_LEAST_SECONDS", 0)
    before = dict(jax.config.values)
    with computing(), computing():
        jax.jit(lambda x: x * 1.25)(jnp.ones(3))
    assert (kept := list((tmp_path / "jaxssm").iterdir())) and jax.config.values == before
    jax.jit(lambda x: x * 2.25)(jnp.ones(3))
    assert list((tmp_path / "jaxssm").iterdir()) == kept


def test_a_cache_that_cannot_be_made_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    with jax.enable_x64(False), computing():
        assert jnp.ones(1).dtype == "float64"
