"""The likelihood of a noisy pendulum by a plain, a quasi-random and a twisted filter, each with 128 particles."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxpf

NUM_OBSERVATIONS, NUM_REPLICATES = 200, 200


def swing(noise: jax.Array, x: dict[str, jax.Array], u: None) -> dict[str, jax.Array]:
    """Only the speed is jolted, so the move has no density."""
    angle = x["angle"] + 0.05 * x["speed"]
    return {"angle": angle, "speed": x["speed"] - 0.49 * jnp.sin(angle) + 0.1 * noise}


def pendulum(y: jax.Array | np.ndarray) -> jaxpf.FeynmanKac:
    return jaxpf.models.state_space(
        y,
        initial=lambda key, u: {"angle": 1.2 + 0.2 * jax.random.normal(key), "speed": 0.0},
        transition=swing,
        log_observation=lambda x, y, u: norm.logpdf(y, jnp.sin(x["angle"]), 0.1),
        observation=lambda key, x, u: jnp.sin(x["angle"]) + 0.1 * jax.random.normal(key),
        noise_shape=(),
    )


data_key, twist_key, key = jax.random.split(jax.random.key(0), 3)
model = pendulum(jaxpf.models.simulate(data_key, pendulum(np.zeros(NUM_OBSERVATIONS))).observations)
twisted = jaxpf.twist(twist_key, model)

for name, form, quasi in [("plain", model, False), ("quasi", model, True), ("twisted", twisted, False)]:
    run = lambda key, form=form, quasi=quasi: jaxpf.particle_filter(key, form, 128, quasi=quasi).log_z
    log_z = jaxpf.replicate(run, key, NUM_REPLICATES)
    print(f"{name:8} log Z = {log_z.mean():.2f}, with a standard deviation of {log_z.std():.3f}")
