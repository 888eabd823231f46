"""Choosing the device, the precision and the compilation cache before anything touches JAX."""

import os
from collections.abc import Mapping
from typing import Any

from jaxcity.errors import InputError

DEVICES = ("auto", "cpu", "gpu")


def start(device: str, arguments: Mapping[str, Any] | None = None) -> None:
    """Set JAX up for a command. Its ``arguments`` may make it one process of a shared run."""
    if device not in DEVICES:
        raise InputError(f"--device takes cpu, gpu or auto, not {device!r}.")
    import jax

    jax.config.update("jax_enable_x64", True)
    _keep_compiled_programs()
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    shared = [(arguments or {}).get(name) for name in ("coordinator", "processes", "process_id")]
    if any(value is not None for value in shared):
        from jaxcity.numerics.cluster import join

        join(*shared)
    if device == "gpu" and jax.default_backend() != "gpu":
        raise InputError(
            "--device gpu: JAX finds no GPU here. For an NVIDIA card, install the cuda extra "
            '(pip install ".[cuda]" in the jaxcity folder) and check nvidia-smi. Or use --device cpu.'
        )


def _keep_compiled_programs() -> None:
    """A second run on a city of the same size then skips compiling. JAX's own variables win."""
    import jax
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("jaxcity") / "compiled"
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except OSError:
            return  # A read-only home costs time, and nothing else.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
