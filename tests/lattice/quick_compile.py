import jax
import pytest


@pytest.fixture(scope="module", autouse=True)
def quick_compile():
    """For modules whose programs take far longer to compile than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
