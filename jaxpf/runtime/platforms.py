"""Whether work is laid out for a CPU, which takes jobs in turn and skips what it can, or for an accelerator.

Either layout gives right answers on either device. Where both are quick to trace, `lax.platform_dependent` chooses.
"""

import jax


def on_accelerator() -> bool:
    """Whether new work goes to one, as it does by default if there is any. `jax.default_device` can say otherwise."""
    return platform() != "cpu"


def platform() -> str:
    return _chosen() or jax.default_backend()


def devices() -> list[jax.Device]:
    """Those of all processes on the platform that new work goes to."""
    return jax.devices(_chosen())


def _chosen() -> str | None:
    device = jax.config.jax_default_device
    return getattr(device, "platform", device)
