"""The sections of `speed.py` on learning by the variational bound, beside a filter that is written by hand."""

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.stats import norm
from timing import race, table, timed

import jaxpf
from jaxpf import models
from jaxpf.runtime.internal import forget_programs

SIZE, STEPS, SERIES = 10, 25, 8
Params = dict[str, Any]


def systematic(key: Array, log_weights: Array) -> Array:
    size = log_weights.size
    levels = (jnp.arange(size) + jax.random.uniform(key)) / size
    return jnp.searchsorted(jnp.cumsum(jax.nn.softmax(log_weights)), levels, method="compare_all").clip(0, size - 1)


def network(hidden: list[int]) -> Params:
    rng, sizes = np.random.default_rng(0), [2 * SIZE, *hidden, 2 * SIZE]
    layers = [0.3 * rng.normal(size=(b, a)) / a**0.5 for a, b in itertools.pairwise(sizes)]
    return jax.tree.map(jnp.float32, {"move": 0.1 * rng.normal(size=(SIZE, SIZE)), "layers": layers})


def normal_proposal(params: Params, x: Array, y: Array) -> tuple[Array, Array]:
    h = jnp.concatenate([x, y])
    for layer in params["layers"][:-1]:
        h = jax.nn.relu(layer @ h)
    mean, log_sd = jnp.split(params["layers"][-1] @ h, 2)
    return mean, jnp.exp(log_sd)


def guided(params: Params, y: Array, in_one_call: bool = True) -> jaxpf.FeynmanKac:
    model = models.state_space(
        y,
        initial=lambda key, u: jax.random.normal(key, (SIZE,)),
        transition=lambda noise, x, u: params["move"] @ x + noise,
        noise_shape=(SIZE,),
        log_transition=lambda x_prev, x, u: norm.logpdf(x, params["move"] @ x_prev).sum(),
        log_observation=lambda x, y, u: norm.logpdf(y, x).sum(),
    )

    def proposal(noise: Array, x: Array, y: Array, u: None) -> tuple[Array, Array]:
        mean, sd = normal_proposal(params, x, y)
        return mean + sd * noise, norm.logpdf(mean + sd * noise, mean, sd).sum()

    if in_one_call:
        return models.guided(model, proposal=proposal)
    log_proposal = lambda x_prev, x, y, u: norm.logpdf(x, *normal_proposal(params, x_prev, y)).sum()
    return models.guided(model, proposal=lambda *given: proposal(*given)[0], log_proposal=log_proposal)


def by_hand(size: int, params: Params, y: Array, key: Array) -> Array:
    def step(x: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        (move_key, choice_key), y = jax.random.split(given[1]), jnp.nan_to_num(given[0])
        mean, sd = jax.vmap(normal_proposal, (None, 0, None))(params, x, y)
        new = mean + sd * jax.random.normal(move_key, x.shape)
        terms = norm.logpdf(new, x @ params["move"].T) + norm.logpdf(y, new) - norm.logpdf(new, mean, sd)
        log_mean = jax.nn.logsumexp(terms.sum(axis=1)) - np.log(size)
        return new[systematic(choice_key, terms.sum(axis=1))], jnp.where(jnp.isnan(given[0][0]), 0, log_mean)

    return jax.lax.scan(step, jnp.zeros((size, SIZE)), (y, jax.random.split(key, len(y))))[1].sum()


def bounds(size: int) -> dict[str, Callable[[Params, Array, Array], Array]]:
    """Each is the sum of log Z over the series."""
    bound = lambda key, model: jaxpf.particle_filter(key, model, size, discount=0).log_z
    summed = lambda one: lambda params, y, keys: jax.vmap(one, (None, 0, 0))(params, y, keys).sum()
    return {
        "by hand": summed(functools.partial(by_hand, size)),
        "under vmap": summed(lambda params, y, key: bound(key, guided(params, y))),
        "with log_proposal": summed(lambda params, y, key: bound(key, guided(params, y, False))),
        "as a panel": lambda params, y, keys: bound(keys[0], models.panel(functools.partial(guided, params), y)),
    }


def learning(options: argparse.Namespace) -> None:
    y, rows = np.random.default_rng(0).normal(size=(SERIES, STEPS, SIZE)), []
    y[0, 20:] = np.nan
    for size, hidden in (4, [64]), (64, [296, 296]):
        arguments = (params := network(hidden)), jnp.float32(y), jax.random.split(jax.random.key(0), SERIES)
        first, steps = dict.fromkeys(bounds(size), np.inf), {}
        for name, bound in 3 * list(bounds(size).items()):
            jax.clear_caches()
            forget_programs()
            steps[name] = functools.partial(jax.jit(jax.value_and_grad(bound)), *arguments)
            first[name] = min(first[name], timed(steps[name]))
        later, weights = race(steps, 2), sum(x.size for x in params["layers"])
        for name in steps:
            ratios = [f"{times['by hand'] / times[name]:.2f}×" for times in (later, first)]
            times = f"{1e3 * later[name]:.3g}", f"{first[name]:.1f}"
            rows.append([str(size), f"{weights:,}", name, times[0], ratios[0], times[1], ratios[1]])
    header = ["N", "weights", "form", "step, ms", "ratio", "first call, s", "ratio"]
    table(f"The value and gradient of the bound: {SERIES} series of {STEPS} steps", header, rows)


def minibatches(options: argparse.Namespace) -> None:
    rng, rows = np.random.default_rng(0), []
    laws = {"10 to 40": rng.integers(10, 41, 10_000), "log-normal": np.ceil(rng.lognormal(3, 0.6, 10_000)).astype(int)}
    for name, lengths in laws.items():
        series, rivals = [rng.normal(size=(length, SIZE)) for length in lengths], {}
        for count, num_steps in itertools.product((100, 10_000), (1, 1001)):
            build = lambda params, data=series[:count]: models.panel(functools.partial(guided, params), data)
            given = {"num_steps": num_steps, "num_particles": 4, "discount": 0, "batch_size": 8, "keep_trace": False}
            fit = functools.partial(jaxpf.fit, build_model=build, optimizer=optax.adam(1e-3), **given)
            run = jax.jit(lambda key, params, fit=fit: fit(key, initial=params).log_z)
            rivals[count, num_steps] = functools.partial(run, jax.random.key(0), network([64]))
        seconds = race(rivals, 0)
        few, many = (seconds[count, 1001] - seconds[count, 1] for count in (100, 10_000))
        longest = f"{lengths[:100].max()}; {lengths.max()}"
        rows.append([name, longest, f"{few:.2f}", f"{many:.2f}", f"{many / few:.2f}"])
    header = ["lengths", "longest", "100 series, ms", "10,000, ms", "cost"]
    table("A step of fit, with batches of 8 and N = 4", header, rows)


def gaps(seed: int, sees_all: bool, num_steps: int = 5000) -> dict[str, float]:
    """How far below the likelihood each trained bound ends, on the model of Naesseth and others (2018)."""
    rng, keys, size = np.random.default_rng(seed), jax.random.split(jax.random.key(seed), 3), 4
    move = 0.42 ** (np.abs(np.arange(SIZE)[:, None] - np.arange(SIZE)) + 1)
    seen = rng.normal(size=(1, SIZE)) if sees_all else np.eye(1, SIZE)
    laws = {"transition_matrix": move, "transition_covariance": np.eye(SIZE), "observation_matrix": seen}
    laws |= {"observation_covariance": np.eye(1), "initial_mean": np.zeros(SIZE), "initial_covariance": np.eye(SIZE)}
    y = np.asarray(models.simulate(keys[0], models.linear_gaussian(np.zeros((STEPS, 1)), **laws)).observations)
    return {
        name: float(jaxpf.exact.kalman_filter(y, **laws).log_z - bound)
        for name, bound in _trained(keys[1:], *map(jnp.float32, (y, move, seen)), size, num_steps).items()
    }


@jax.jit(static_argnums=(4, 5))
def _trained(keys: Array, y: Array, move: Array, seen: Array, size: int, num_steps: int) -> dict[str, Array]:
    """The proposal has a mean, a gain and a scale for each step and component."""

    def proposal(noise: Array, x: Array, own: Params, u: None = None) -> tuple[Array, Array]:
        mean, sd = own["mean"] + own["gain"] * (move @ x), jnp.exp(own["log_sd"])
        return mean + sd * noise, norm.logpdf(mean + sd * noise, mean, sd).sum()

    def build(params: Params) -> jaxpf.FeynmanKac:
        model = models.state_space(
            y,
            initial=lambda key, u: jax.random.normal(key, (SIZE,)),
            log_initial=lambda x, u: norm.logpdf(x).sum(),
            transition=lambda noise, x, u: move @ x + noise,
            log_transition=lambda x_prev, x, u: norm.logpdf(x, move @ x_prev).sum(),
            noise_shape=(SIZE,),
            log_observation=lambda x, y, u: norm.logpdf(y, seen @ x).sum(),
        )
        first = lambda key, own, u: proposal(jax.random.normal(key, (SIZE,)), jnp.zeros(SIZE), own)
        return models.guided(model, proposal=proposal, initial_proposal=first, encoding=params)

    def hand(params: Params, key: Array) -> Array:
        def step(x: Array, given: tuple[Array, Params, Array]) -> tuple[Array, Array]:
            move_key, choice_key = jax.random.split(given[2])
            new, log_q = jax.vmap(proposal, (0, 0, None))(jax.random.normal(move_key, x.shape), x, given[1])
            log_w = norm.logpdf(new, x @ move.T).sum(axis=1) + norm.logpdf(given[0], new @ seen.T)[:, 0] - log_q
            return new[systematic(choice_key, log_w)], jax.nn.logsumexp(log_w) - np.log(size)

        return jax.lax.scan(step, jnp.zeros((size, SIZE)), (y, params, jax.random.split(key, STEPS)))[1].sum()

    def by_hand(carry: tuple[Params, Any], key: Array) -> tuple[tuple[Params, Any], None]:
        updates, state = optimizer.update(jax.grad(lambda params: -hand(params, key))(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    start = {"mean": jnp.zeros((STEPS, SIZE)), "gain": jnp.ones((STEPS, SIZE)), "log_sd": jnp.zeros((STEPS, SIZE))}
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, num_steps))
    fit = functools.partial(jaxpf.fit, optimizer=optimizer, num_steps=num_steps, num_particles=size, keep_trace=False)
    ours = lambda params, key: jaxpf.particle_filter(key, build(params), size).log_z
    theirs = jax.lax.scan(by_hand, (start, optimizer.init(start)), jax.random.split(keys[0], num_steps))[0][0]
    ends = {
        "untrained": (ours, start),
        "by hand": (hand, theirs),
        "discount=0": (ours, fit(keys[0], build, start, discount=0).params),
        "discount=1": (ours, fit(keys[0], build, start).params),
    }
    tests = jax.random.split(keys[1], 20_000)
    return {name: jax.lax.map(functools.partial(*end), tests, batch_size=100).mean() for name, end in ends.items()}


def variational(options: argparse.Namespace) -> None:
    rows = []
    for reading, sees_all in {"the first component": False, "a random sum of all": True}.items():
        runs = [gaps(seed, sees_all) for seed in range(8)]
        for name in runs[0]:
            own, other = (np.array([run[label] for run in runs]) for label in (name, "by hand"))
            error = (own - other).std(ddof=1) / len(runs) ** 0.5
            rows.append([reading, name, f"{own.mean():.2f}", f"{(own - other).mean():+.3f} ± {error:.3f}"])
    table("log Z less the bound, with N = 4: the mean of 8 seeds", ["y", "training", "gap", "less that by hand"], rows)
