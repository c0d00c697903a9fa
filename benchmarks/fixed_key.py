"""How far the law that a sampler with a fixed key draws from, prior × Ẑ(θ; key), lies from the posterior.

Both are found by quadrature, so no sampler's own error enters. The model is that of docs/guides/other-samplers.md.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxpf

NUM_KEYS = 40

rng = np.random.default_rng(0)
y = np.convolve(rng.normal(size=100), 0.8 ** np.arange(51), "valid") + rng.normal(size=50)
grid = np.stack(np.meshgrid(np.linspace(-0.5, 3.5, 61), np.linspace(-1.8, 0.8, 61)), axis=-1).reshape(-1, 2)


def coefficients(xp: Any, theta: Any) -> dict[str, Any]:
    variance = xp.exp(2 * theta[1])
    moves = {"transition_matrix": xp.tanh(theta[0]), "transition_covariance": variance}
    start = {"initial_mean": 0, "initial_covariance": variance * xp.cosh(theta[0]) ** 2}
    return moves | start | {"observation_matrix": 1, "observation_covariance": 1}


def posterior(log_zs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    chances = special.softmax(np.asarray(log_zs, float) + stats.norm.logpdf(grid).sum(axis=1))
    mean = chances @ grid
    return mean, np.sqrt(chances @ (grid - mean) ** 2)


def main() -> None:
    exact = np.array([jaxpf.exact.kalman_filter(y, **coefficients(np, theta)).log_z for theta in grid])
    mean, sd = posterior(exact)
    print(f"posterior means {mean.round(3)}, sds {sd.round(3)}")
    build = lambda theta: jaxpf.models.linear_gaussian(y, **coefficients(jnp, theta))
    for size in (20, 100):
        log_z = lambda key, theta, size=size: jaxpf.particle_filter(key, build(theta), size).log_z
        surface = jax.jit(lambda key, log_z=log_z: jax.lax.map(lambda theta: log_z(key, theta), jnp.asarray(grid)))
        surfaces = np.array([surface(key) for key in jax.random.split(jax.random.key(0), NUM_KEYS)])
        means, sds = map(np.array, zip(*map(posterior, surfaces), strict=True))
        errors, noise = np.abs(means - mean) / sd, surfaces[:, np.abs(grid - mean).sum(axis=1).argmin()].std(ddof=1)
        print(
            f"N = {size}: sd of log Z {noise:.2f}; error of a mean in posterior sds: root mean square "
            f"{np.sqrt((errors**2).mean()):.2f}, worst {errors.max():.2f}; "
            f"sd over the true one {(sds / sd).min():.2f} to {(sds / sd).max():.2f}"
        )


if __name__ == "__main__":
    main()
