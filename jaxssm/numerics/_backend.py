"""What the default device is good at."""

import jax


def _platform() -> str:
    return jax.default_backend()


def on_accelerator() -> bool:
    return _platform() != "cpu"


def has_float64() -> bool:
    """A TPU only imitates it, and not for every factorisation."""
    return _platform() in ("cpu", "gpu")
