"""Learn the drift of dX = b(X) dt + σ dW as a small neural network, from noisy observations of one path."""

import jax
import jax.numpy as jnp
import optax
from jax.scipy.stats import norm

import jaxpf

NUM_STEPS = 150
DT, SIGMA, NOISE, WIDTH = 0.1, 0.8, 0.3, 8
Layers = dict[str, jax.Array]


def double_well(x: jax.Array) -> jax.Array:
    return x - x**3


def network(layers: Layers, x: jax.Array) -> jax.Array:
    return jnp.tanh(layers["slopes"] * (x - layers["centres"])) @ layers["heights"]


def euler(drift: jax.Array, noise: jax.Array, x: jax.Array) -> jax.Array:
    return x + DT * drift + SIGMA * DT**0.5 * noise


shocks, errors = jax.random.normal(jax.random.key(0), (2, 1000))
_, path = jax.lax.scan(lambda x, shock: (euler(double_well(x), shock, x), x), 0.0, shocks)


def build_model(layers: Layers) -> jaxpf.FeynmanKac:
    return jaxpf.FeynmanKac(
        initial=lambda key, y: 0.0,
        transition=lambda noise, x, y: euler(network(layers, x), noise, x),
        log_potential=lambda x_prev, x, y: norm.logpdf(y, x, NOISE),
        inputs=path + NOISE * errors,
        noise_shape=(),
        log_initial=lambda x, y: 0.0,
        log_transition=lambda x_prev, x, y: norm.logpdf(x, x_prev + DT * network(layers, x_prev), SIGMA * DT**0.5),
    )


result = jaxpf.fit(
    jax.random.key(1),
    build_model,
    {"slopes": jnp.full(WIDTH, 1.5), "centres": jnp.linspace(-2, 2, WIDTH), "heights": jnp.zeros(WIDTH)},
    optimizer=optax.adam(optax.cosine_decay_schedule(0.1, NUM_STEPS)),
    num_steps=NUM_STEPS,
    num_particles=64,
    # The filter forgets in a few steps, so discounting the score removes much variance and adds little bias.
    gradient="score",
    discount=0.9,
)
result.check()

print(f"log-likelihood: {result.log_z[0]:.1f} at first, {result.log_z[-10:].mean():.1f} at last")
for x in (-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5):
    print(f"b({x:4.1f}) = {double_well(jnp.array(x)):5.2f}, learnt {network(result.params, jnp.array(x)):5.2f}")
