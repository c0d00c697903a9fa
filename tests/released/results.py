"""Results of every kind that holds classes of ours. Each release pickled them into a file that is never made again."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf

KEY = jax.random.key(0)
Y = np.array([0.3, 1.1, 0.8])
CHAINS = {"num_iterations": 5, "num_particles": 4, "resampler": "multinomial", "keep_paths": True}


def build(log_variance):
    variances = {"observation_variance": jnp.exp(log_variance), "level_variance": 1.0, "initial_variance": 1.0}
    return jaxpf.models.local_level(Y, initial_mean=0.0, **variances)


def pmmh(**options):
    return jaxpf.pmmh(KEY, build, lambda x: -(x**2), 0.0, correlation=0.9, **CHAINS, **options)


def gibbs(**options):
    return jaxpf.particle_gibbs(KEY, build, lambda key, x, path: x + 1, 0.0, **CHAINS, **options)


def make():
    import optax

    model = build(0.0)
    cox = {"sigma": 1.0, "alpha": 1.0, "beta": 2.0, "window": (0, 2), "dt": 0.5}
    online = lambda **options: jaxpf.online.run(KEY, model, 4, **options)[0]
    fit = {"optimizer": optax.sgd(0.1), "num_steps": 2, "num_particles": 4, "information_replicates": 2}
    return {
        "model": model,
        "other models": [jaxpf.models.cox([0.3], **cox), jaxpf.models.ou_box(1.0)],
        "filter": jaxpf.particle_filter(KEY, model, 4, keep_history=True),
        "pmmh": pmmh(),
        "gibbs": gibbs(),
        "conditional": jaxpf.conditional_filter(KEY, model, Y, 4),
        "fit": jaxpf.fit(KEY, build, 0.0, **fit),
        "smooth": jaxpf.smooth(KEY, model, 4, num_paths=2),
        "variance": jaxpf.log_z_variance(KEY, model, 4),
        "online": online(ess_threshold=0.5, smoother=jaxpf.smoothing.fixed_lag(1)),
        "other online": [online(resampler=name) for name in [*jaxpf.resampling.SCHEMES, jaxpf.resampling.soft()]],
        "forecast": jaxpf.online.forecast(KEY, online(), model, 2),
        "simulations": [jaxpf.models.simulate(KEY, model), jaxpf.models.simulate_cox(KEY, **cox)],
        "limit": jaxpf.limit.ou_box(KEY, 4),
        "exact": [jaxpf.exact.ou_box(1.0), jaxpf.exact.cox([0.3], **cox)],
    }


if __name__ == "__main__":
    results = make()
    with open(sys.argv[1], "xb") as file:
        pickle.dump((results, [np.asarray(leaf) for leaf in jax.tree.leaves(results)]), file)
