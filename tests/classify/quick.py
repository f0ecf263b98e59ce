"""These tests compile for far longer than they compute, so they skip XLA's optimisations."""

import pytest
from jax._src import compiler

OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    """JAX's only public switch for these is XLA_FLAGS, which would hold for every other test."""
    usual = compiler.get_compile_options

    def quick(*args, env_options_overrides=None, **kwargs):
        return usual(*args, env_options_overrides=OPTIONS | (env_options_overrides or {}), **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "get_compile_options", quick)
        yield
