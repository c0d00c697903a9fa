"""Track a target from radar reports that arrive one at a time, at uneven intervals, some with no range."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxpf

NOISE = jnp.array([3.0, 0.03])  # Of the range and of the bearing. The radar is at the origin.
NUM_REPORTS, NUM_PARTICLES, LAG = 60, 4000, 5


def initial(key: jax.Array, gap: jax.Array) -> dict[str, jax.Array]:
    noise = jax.random.normal(key, (2, 2))
    return {"position": jnp.array([100, -40]) + 5 * noise[0], "velocity": jnp.array([0, 1]) + 0.5 * noise[1]}


def transition(noise: jax.Array, x: dict[str, jax.Array], gap: jax.Array) -> dict[str, jax.Array]:
    velocity = x["velocity"] + 0.2 * jnp.sqrt(gap) * noise
    return {"position": x["position"] + gap * (x["velocity"] + velocity) / 2, "velocity": velocity}


def polar(x: dict[str, jax.Array]) -> jax.Array:
    east, north = x["position"]
    return jnp.array([jnp.hypot(east, north), jnp.arctan2(north, east)])


def log_observation(x: dict[str, jax.Array], y: jax.Array, gap: jax.Array) -> jax.Array:
    """One term for each component, so that a missing one is left out for us."""
    error = y - polar(x)
    return norm.logpdf(error.at[1].set((error[1] + jnp.pi) % (2 * jnp.pi) - jnp.pi), 0, NOISE)


gaps = np.random.default_rng(0).uniform(0.5, 1.5, NUM_REPORTS)
model = jaxpf.models.state_space(
    np.zeros((gaps.size, 2)),
    covariates=gaps,
    initial=initial,
    transition=transition,
    noise_shape=(2,),
    log_observation=log_observation,
    observation=lambda key, x, gap: polar(x) + NOISE * jax.random.normal(key, (2,)),
)
data_key, filter_key, forecast_key = jax.random.split(jax.random.key(0), 3)
truth, reports = jaxpf.models.simulate(data_key, model)
reports = np.array(reports)
reports[1::3, 0] = np.nan

smoother = jaxpf.smoothing.fixed_lag(LAG, of=lambda x: x["position"])
state = jaxpf.online.init(filter_key, model, NUM_PARTICLES, (reports[0], gaps[0]), smoother=smoother)
step = jax.jit(lambda state, row: jaxpf.online.step(state, model, row))
windows = []
for report, gap in zip(reports[1:], gaps[1:], strict=True):
    state = step(state, (report, gap))
    windows.append(state.smoothed)  # The last LAG + 1 positions, oldest first.
state.check()

track, positions = np.array(windows)[LAG - 1 :], np.array(truth["position"])
print(f"Mean error at once: {np.linalg.norm(track[:, -1] - positions[LAG:], axis=1).mean():.1f}")
print(f"Mean error {LAG} reports later: {np.linalg.norm(track[:, 0] - positions[:-LAG], axis=1).mean():.1f}")

ahead = jaxpf.online.forecast(forecast_key, state, model, np.ones(10))
east, north = np.exp(ahead.log_weights) @ ahead.particles["position"][-1]
print(f"Expected position in 10 seconds: ({east:.0f}, {north:.0f})")
