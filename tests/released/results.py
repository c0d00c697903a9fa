"""Results of every kind that holds classes of ours.

At a release, `python -m tests.released.results tests/released/COMMIT` stores them in files that are never made again.
"""

import dataclasses
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf

KEY = jax.random.key(0)
Y = np.array([0.3, 1.1, 0.8])
EVENTS = "tests/cli/stored_cox/events.csv"
CHAINS = {"num_iterations": 5, "num_particles": 4, "resampler": "multinomial", "keep_paths": True}


def build(log_variance):
    variances = {"observation_variance": jnp.exp(log_variance), "level_variance": 1.0, "initial_variance": 1.0}
    return jaxpf.models.local_level(Y, initial_mean=0.0, **variances)


def pmmh(build=build, **options):
    return jaxpf.pmmh(KEY, build, lambda x: -(x**2), 0.0, correlation=0.9, **CHAINS, **options)


def gibbs(**options):
    return jaxpf.particle_gibbs(KEY, build, lambda key, x, path: x + 1, 0.0, **CHAINS, **options)


def smc2(build=build, **options):
    sizes = {"num_samples": 16, "num_particles": 4}
    return jaxpf.smc2(KEY, build, lambda x: -(x**2) / 2, jax.random.normal, **sizes, **options)


def by_name(params):
    return build(jnp.log(params["variance"]) + params["shift"])


SEARCH = {"step_sd": 0.1, "num_iterations": 2, "num_particles": 4, "num_replicates": 2}
SEARCH |= {"initial": {"variance": 1.0, "shift": 0.0}, "constraints": {"variance": "positive"}}


def iterated(**options):
    return jaxpf.iterated_filter(KEY, by_name, num_starts=2, **SEARCH, **options)


# A pickle names a user's functions too, so these stay as they are.


def initial(key, *u):
    return jax.random.normal(key)


def move(noise, x, *u):
    return 0.5 * x + noise


def log_move(x_prev, x, *u):
    return -((x - 0.5 * x_prev) ** 2) / 2


def propose(noise, x, y, u):
    return 0.25 * x + 0.5 * y + noise


def log_propose(x_prev, x, y, u):
    return -((x - 0.25 * x_prev - 0.5 * y) ** 2) / 2


def log_observe(x, y, u):
    return -((y - x) ** 2) / 2


def observe(key, x, u):
    return x + jax.random.normal(key)


def decay(x, t):
    return -x


def one(x, t):
    return 1.0


def series(y):
    functions = {"log_observation": log_observe, "log_transition": log_move, "observation": observe}
    return jaxpf.models.state_space(y, initial=initial, transition=move, noise_shape=(), **functions)


def models(twist=jaxpf.twist):
    """One of each kind, by name."""
    made, times, seen = jaxpf.models, [1.0, 2.0, 3.0], {"log_observation": log_observe, "observation": observe}
    guided = made.guided(series(Y), proposal=propose, log_proposal=log_propose)
    laws = ["transition_matrix", "transition_covariance", "observation_matrix", "observation_covariance"]
    linear = dict.fromkeys([*laws, "initial_mean", "initial_covariance"], 1.0)
    process = {"start": 0.0, "dt": 0.5, "initial": initial, "step": move, "noise_shape": ()}
    collapsed = {"initial": initial, "transition": move, "noise_shape": (), "log_transition": log_move}
    auxiliary = made.auxiliary(guided, log_look_ahead=log_observe)
    return {
        "state space": series(Y),
        "auxiliary": auxiliary,
        "twisted": twist(KEY, auxiliary),
        "linear": made.linear_gaussian(Y, **linear),
        "volatility": made.stochastic_volatility(Y, mu=0, rho=0.5, sigma=1),
        "sde": made.sde(times, Y, dt=0.5, initial=initial, drift=decay, diffusion=one, **seen),
        "process": made.markov_process(times, Y, covariates=([0, 5], [1.0, 2.0]), **process, **seen),
        "collapsed": made.rao_blackwellised(Y, **collapsed, **linear),
        "panel": made.panel(series, np.stack([Y, -Y])),
    }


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
        "kinds": (kinds := models()),
        "filters": {name: jaxpf.particle_filter(KEY, kind, 4) for name, kind in kinds.items()},
        "timed online": jaxpf.online.run(KEY, kinds["process"], 4)[0],
        "stepped online": jaxpf.online.step(online(), model, 0.5),
        "twisted pmmh": pmmh(twist=True, proposal="mixture"),
        "smc2": smc2(),
        "twisted smc2": smc2(twist=True),
        "iterated": iterated(),
        "profile": jaxpf.profile(KEY, by_name, name="shift", values=np.linspace(-3, 3, 7), **SEARCH),
        "likelihood": jaxpf.log_likelihood(KEY, model, 4),
        "comparison": jaxpf.compare_gradients(KEY, build, 0.0, num_particles=4, gradients="pathwise"),
        "choice": jaxpf.choose_particles(KEY, model, max_particles=8),
        "events": jaxpf.read_events(EVENTS),
        "rate": jaxpf.fit_rate(EVENTS, window=(1000, 1400), dt=40, particles=16, chains=2, iterations=40, forecast=50),
    }


def arrays_of(results):
    return [np.asarray(leaf) for leaf in jax.tree.leaves(results) if not dataclasses.is_dataclass(leaf)]


if __name__ == "__main__":
    from tests.released import results as importable

    results = importable.make()
    jaxpf.save_chains(f"{sys.argv[1]}-pmmh.npz", results["pmmh"])
    jaxpf.save_chains(f"{sys.argv[1]}-gibbs.npz", results["gibbs"])
    with open(f"{sys.argv[1]}.pickle", "xb") as file:
        pickle.dump((results, arrays_of(results)), file)
