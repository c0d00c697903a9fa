"""Fit the paper's Cox process by gradients: the posterior mode of (σ, α, β), checked against the exact likelihood."""

import jax
import jax.numpy as jnp
import optax

import jaxpf

NUM_STEPS, NUM_PARTICLES = 200, 256
WINDOW, TRUTH = (0, 100), {"sigma": 0.3, "alpha": 1.0, "beta": 2.0}
events = jaxpf.models.simulate_cox(jax.random.key(0), window=WINDOW, **TRUTH).event_times


def build_model(logs: dict[str, jax.Array]) -> jaxpf.FeynmanKac:
    return jaxpf.models.cox(events, window=WINDOW, **jax.tree.map(jnp.exp, logs))


result = jaxpf.fit(
    jax.random.key(1),
    build_model,
    {"sigma": 0.0, "alpha": 0.0, "beta": 0.0},
    log_prior=lambda logs: -0.2 * sum(x**2 for x in logs.values()),
    optimizer=optax.adam(optax.cosine_decay_schedule(0.15, NUM_STEPS)),
    num_steps=NUM_STEPS,
    num_particles=NUM_PARTICLES,
)
result.check()

fitted = {name: float(jnp.exp(x)) for name, x in result.params.items()}
print(f"{len(events)} events")
for label, params in [("start", dict.fromkeys(TRUTH, 1.0)), ("fitted", fitted), ("truth", TRUTH)]:
    values = ", ".join(f"{name} {params[name]:.2f}" for name in TRUTH)
    print(f"{label:>6}: {values}, exact log-likelihood {jaxpf.exact.cox(events, window=WINDOW, **params).log_z:.2f}")
