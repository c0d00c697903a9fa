"""Recover the parameters and the intensity of a Cox process from simulated events, by PMMH."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from jaxpf.plots import plot_intensity

NUM_ITERATIONS = 3000

truth = {"sigma": 0.3, "alpha": 1.0, "beta": 4.0}
window, dt = (0, 50), 0.5
data_key, chain_key = jax.random.split(jax.random.key(0))
data = jaxpf.models.simulate_cox(data_key, **truth, window=window, dt=dt)


def build_model(logs: dict[str, jax.Array]) -> jaxpf.FeynmanKac:
    return jaxpf.models.cox(data.event_times, **jax.tree.map(jnp.exp, logs), window=window, dt=dt)


def log_prior(logs: dict[str, jax.Array]) -> jax.Array:
    """Independent normals of variance 2.5, as in the paper."""
    return -sum(value**2 for value in logs.values()) / (2 * 2.5)


start = dict.fromkeys(truth, 0.0)
result = jaxpf.pmmh(
    chain_key,
    build_model,
    log_prior,
    start,
    num_iterations=NUM_ITERATIONS,
    num_particles=64,
    num_chains=2,
    keep_paths=True,
)
result.check()

samples = jax.tree.map(np.exp, result.samples)  # Axes (chain, draw).
print(f"{data.event_times.size} events; acceptance rate {result.acceptance_rate.mean():.2f}")
for name, value in truth.items():
    low, high = np.quantile(samples[name], [0.05, 0.95])
    print(f"{name}: true value {value}, 90% interval {low:.2f} to {high:.2f}")

times = build_model(start).inputs.time
intensities = samples["beta"][..., None] * np.exp(-samples["alpha"][..., None] * result.paths)
true_intensity = truth["beta"] * np.exp(-truth["alpha"] * data.states)
plot_intensity(times, intensities, data.event_times, truth=(data.times, true_intensity)).figure.savefig("cox.png")
print("The intensity is drawn in cox.png")
