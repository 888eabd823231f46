"""Choosing the device and the precision before anything touches JAX."""


def start(device: str) -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
