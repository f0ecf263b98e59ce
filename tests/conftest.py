import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from tests import shapes

# Nearly all of the suite's time goes to tracing and compiling, on as many workers as cores.
QUICK_XLA = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_cpu_multi_thread_eigen=false"
)

shapes.install()
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    if hasattr(config, "workerinput") or config.option.markexpr == "examples":
        return
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # XLA ends the process on a flag that it does not know, so another process tries them.
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    if not subprocess.run(
        probe, env=os.environ | {"XLA_FLAGS": QUICK_XLA}, capture_output=True
    ).returncode:
        os.environ.setdefault("XLA_FLAGS", QUICK_XLA)


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    folder = os.environ.get("JAXSSM_DATA")
    if not folder:
        pytest.skip("set JAXSSM_DATA to the folder of real recordings")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keep the compilation cache out of the user's home. The workers share one."""
    own = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
        patch.setenv("XDG_CACHE_HOME", str(shared / "cache"))
        yield


@pytest.fixture(scope="module", autouse=True)
def _few_memory_maps():
    """JAX keeps every program that it compiled, and Linux allows a process only 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="module")
def quick_compile():
    """Skip XLA's optimisations, for modules that compile for far longer than they compute."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
