"""The variance of log Z with the linear part integrated out, and with it sampled, on levels that sometimes jump."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import jaxpf
from jaxpf import models

NUM_STEPS, NUM_RUNS = 100, 200
LOG_MOVES, VARIANCES = np.log([[0.95, 0.05], [0.2, 0.8]]), np.array([0.01, 4])


def first_regime(key: Array, u: None) -> Array:
    return jax.random.randint(key, (), 0, 2)


def next_regime(key: Array, s: Array, u: None) -> Array:
    return jax.random.categorical(key, jnp.asarray(LOG_MOVES)[s])


def integrated(y: Array) -> jaxpf.FeynmanKac:
    eye = np.eye(y.shape[1])
    return models.rao_blackwellised(
        y,
        initial=first_regime,
        transition=next_regime,
        transition_matrix=eye,
        transition_covariance=lambda s, u: jnp.asarray(VARIANCES)[s] * eye,
        observation_matrix=eye,
        observation_covariance=eye,
        initial_mean=0 * eye[0],
        initial_covariance=eye,
    )


def sampled(y: Array) -> jaxpf.FeynmanKac:
    def initial(key: Array, u: None) -> tuple[Array, Array]:
        regime_key, level_key = jax.random.split(key)
        return first_regime(regime_key, u), jax.random.normal(level_key, y.shape[1:])

    def transition(key: Array, state: tuple[Array, Array], u: None) -> tuple[Array, Array]:
        regime_key, level_key = jax.random.split(key)
        s = next_regime(regime_key, state[0], u)
        return s, state[1] + jnp.sqrt(VARIANCES)[s] * jax.random.normal(level_key, y.shape[1:])

    return models.state_space(
        y, initial=initial, transition=transition, log_observation=lambda x, y, u: norm.logpdf(y, x[1])
    )


def log_zs(model: jaxpf.FeynmanKac, size: int) -> np.ndarray:
    keys = jax.random.split(jax.random.key(1), NUM_RUNS)
    return np.asarray(jax.lax.map(lambda key: jaxpf.particle_filter(key, model, size).log_z, keys), float)


def main() -> None:
    for levels in (1, 3):
        y = models.simulate(jax.random.key(0), integrated(jnp.zeros((NUM_STEPS, levels)))).observations
        for build, size in (integrated, 100), (sampled, 100):
            found = log_zs(build(y), size)
            print(
                f"{levels} levels, {build.__name__}, N = {size}: {found.mean():.2f}, variance {found.var(ddof=1):.3g}"
            )


if __name__ == "__main__":
    main()
