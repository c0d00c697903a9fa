"""Fit a stochastic volatility model to simulated returns, then recover the volatility by smoothing."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxpf
from jaxpf.models import simulate, stochastic_volatility

NUM_STEPS, NUM_PATHS = 150, 500

data_key, fit_key, smooth_key = jax.random.split(jax.random.key(0), 3)
truth = {"mu": -1.0, "rho": 0.95, "sigma": 0.3}
states, returns = simulate(data_key, stochastic_volatility(np.zeros(500), **truth))
returns = returns.at[200:230].set(jnp.nan)  # The market is closed.


def parameters(free: jax.Array) -> dict[str, jax.Array]:
    """The optimiser moves three unconstrained numbers."""
    return {"mu": free[0], "rho": jnp.tanh(free[1]), "sigma": jnp.exp(free[2])}


def build_model(free: jax.Array) -> jaxpf.FeynmanKac:
    return stochastic_volatility(returns, **parameters(free))


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, NUM_STEPS))
start = jnp.array([0, 1, -1.0])
fitted = jaxpf.fit(fit_key, build_model, start, optimizer=optimizer, num_steps=NUM_STEPS, num_particles=256)
fitted.check()
for name, value in parameters(fitted.params).items():
    print(f"{name}: true value {truth[name]}, estimate {value:.2f}")

smoothed = jaxpf.smooth(smooth_key, build_model(fitted.params), 1000, num_paths=NUM_PATHS)
smoothed.check()
low, high = np.quantile(np.exp(smoothed.paths / 2), [0.05, 0.95], axis=0)

figure, axes = plt.subplots(figsize=(8, 3), layout="constrained")
axes.plot(np.abs(returns), ".", color="0.6", markersize=3, label="absolute return")
axes.fill_between(np.arange(low.size), low, high, alpha=0.4, linewidth=0, label="90% interval")
axes.plot(np.exp(states / 2), "k", linewidth=1, label="true volatility")
axes.set(xlabel="day", ylabel="volatility")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig("volatility.png")
print("The volatility is drawn in volatility.png")
