"""Does volatility come in spells? Compare two models of the same returns by their evidence, day by day."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm

import jaxpf
from jaxpf.models import simulate, stochastic_volatility

NUM_DAYS, NUM_SAMPLES = 400, 500

data_key, *keys = jax.random.split(jax.random.key(0), 3)
returns = simulate(data_key, stochastic_volatility(np.zeros(NUM_DAYS), mu=-1.0, rho=0.95, sigma=0.3)).observations
build_model = lambda params: stochastic_volatility(returns, **params)


def log_prior(params: dict[str, jax.Array]) -> jax.Array:
    """mu is normal, sigma exponential, and rho uniform between its bounds."""
    return norm.logpdf(params["mu"], 0, 2) - 2 * params["sigma"]


def draw_prior(key: jax.Array) -> dict[str, jax.Array]:
    mu, rho, sigma = jax.random.split(key, 3)
    return {"mu": 2 * jax.random.normal(mu), "rho": jax.random.uniform(rho), "sigma": jax.random.exponential(sigma) / 2}


# With rho held at 0, returns still have heavy tails, but one day says nothing of the next.
rivals = {
    "spells": (draw_prior, {"sigma": "positive", "rho": "unit_interval"}),
    "independent days": (lambda key: draw_prior(key) | {"rho": 0.0}, {"sigma": "positive", "rho": "fixed"}),
}
results = {}
for key, (name, (draw, constraints)) in zip(keys, rivals.items(), strict=True):
    result = jaxpf.smc2(
        key, build_model, log_prior, draw, num_samples=NUM_SAMPLES, num_particles=64, constraints=constraints
    )
    result.check()
    print(f"{name}: log evidence {result.log_evidence[-1]:.1f}\n{result.summary().round(2)}\n")
    results[name] = result

log_factor = results["spells"].log_evidence - results["independent days"].log_evidence
print(f"log Bayes factor for spells: {log_factor[-1]:.1f}")

days, mean, sd = jnp.arange(returns.size), results["spells"].means["rho"], results["spells"].sds["rho"]
figure, (top, middle, bottom) = plt.subplots(3, sharex=True, figsize=(8, 5.5), layout="constrained")
top.plot(days, returns, color="0.4", linewidth=0.7)
top.set(ylabel="return")
middle.plot(days, log_factor)
middle.axhline(0, color="0.6", linewidth=0.7)
middle.set(ylabel="log Bayes factor\nfor spells")
bottom.plot(days, mean)
bottom.fill_between(days, mean - sd, mean + sd, alpha=0.3, linewidth=0)
bottom.set(xlabel="day", ylabel="rho: posterior\nmean ± sd", ylim=(0, 1))
figure.savefig("evidence.png")
print("The evidence is drawn in evidence.png")
