"""The paper's finding: as the step shrinks, multinomial resampling breaks down and a stable scheme holds."""

import jax
import jax.numpy as jnp

import jaxpf

NUM_REPLICATES = 500
LOG2_DTS = (-4, -8)


def relative_error(dt: float, scheme: str) -> float:
    """The root mean squared error of Ẑ/Z over repeated filters of 64 particles."""
    model = jaxpf.models.ou_box(dt)
    one = lambda key: jaxpf.particle_filter(key, model, 64, resampler=scheme).log_z
    log_z = jaxpf.replicate(one, jax.random.key(0), NUM_REPLICATES)
    ratio = jnp.exp(log_z - jaxpf.exact.ou_box(dt).log_z)
    return float(jnp.sqrt(jnp.mean((ratio - 1) ** 2)))


for scheme in ("multinomial", "systematic_partition"):
    for log2_dt in LOG2_DTS:
        print(f"{scheme:<21} dt = 2^{log2_dt}  error in Z: {relative_error(2.0**log2_dt, scheme):.2f}")
