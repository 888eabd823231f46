"""Choosing the device, the precision and the compilation cache before anything touches JAX."""

import os
import sys
from collections.abc import Mapping
from typing import Any

from jaxcity.errors import InputError, JaxcityError

DEVICES = ("auto", "cpu", "gpu")
CPU_FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_prefer_vector_width=512"


def start(device: str, arguments: Mapping[str, Any] | None = None) -> None:
    """Set JAX up for a command. Its ``arguments`` may make it one process of a shared run."""
    if device not in DEVICES:
        raise InputError(f"--device takes cpu, gpu or auto, not {device!r}.")
    import jax

    jax.config.update("jax_enable_x64", True)
    # Source lines in compiled programs serve only profilers, and slow every start.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    _keep_compiled_programs()
    tune_cpu_compiler()
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    shared = [(arguments or {}).get(name) for name in ("coordinator", "processes", "process_id")]
    if any(value is not None for value in shared):
        from jaxcity.numerics.cluster import join

        join(*shared)
    if device == "gpu" and jax.default_backend() != "gpu":
        raise InputError(
            "--device gpu: JAX finds no GPU here. For an NVIDIA card, install the cuda extra "
            '(pip install ".[cuda]" in the clone) and check nvidia-smi. Or use --device cpu.'
        )


def explain(error: Exception) -> tuple[str, int] | None:
    """A message and an exit code, if the machine and not the program caused JAX's error."""
    cause = str(error).partition("\n")[0]
    if "RESOURCE_EXHAUSTED" in cause:
        remedy = "Set a lower --memory where the command has it, or use a smaller problem."
        return f"out of memory ({cause}). {remedy}", InputError.exit_code
    if _in_shared_run() and any(word in cause.lower() for word in ("gloo", "nccl", "unavailable")):
        remedy = "Read the other processes' messages, then start them all again."
        return f"lost contact with another process ({cause}). {remedy}", JaxcityError.exit_code
    return None


def leave_shared_run(code: int) -> None:
    """After a failure, JAX's exit hook would wait for peers that are waiting for this process."""
    if _in_shared_run():
        sys.stderr.flush()
        os._exit(code)


def _in_shared_run() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def tune_cpu_compiler() -> None:
    """Compile in half the time, and use the widest vectors that the CPU has.

    XLA aborts on a flag that it does not know, so this applies only to releases known to have them.
    The user's own flags come last, and win.
    """
    import jaxlib

    given = os.environ.get("XLA_FLAGS", "")
    if jaxlib.__version__.startswith("0.10.") and CPU_FLAGS not in given:
        os.environ["XLA_FLAGS"] = f"{CPU_FLAGS} {given}".strip()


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
