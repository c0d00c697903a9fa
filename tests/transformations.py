"""Each kind of model under each nesting of JAX's transformations, beside a plain loop over the same runs.

Sharding needs several devices, so test_transformations.py also runs this file as a program.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxpf
from jaxpf import models
from jaxpf.twisting.twisted import with_twist
from tests.short_walk import poor_twist

# Long enough to be checkpointed. The series differ in which rows, and which parts of rows, are missing.
Y = np.random.default_rng(0).normal(size=(2, 35, 2)).astype(np.float32)
Y[0, 3], Y[1, 5], Y[1, 7, 0] = np.nan, np.nan, np.nan
THETAS = np.float32([0.6, 0.9])


def state_space(theta, y):
    return models.state_space(
        y,
        initial=lambda key, u: theta * jax.random.normal(key),
        log_initial=lambda x, u: norm.logpdf(x, 0, theta),
        transition=lambda noise, x, u: 0.5 * x + theta * noise,
        log_transition=lambda x_prev, x, u: norm.logpdf(x, 0.5 * x_prev, theta),
        noise_shape=(),
        log_observation=lambda x, y, u: norm.logpdf(y, x, 1 + jnp.logaddexp(theta, x)),
    )


def own(theta, y):
    """It draws from keys, has a dict for a state, and branches on its data."""
    seen = lambda x, y: jax.lax.cond(
        jnp.isnan(y), lambda: 0 * theta * x * jnp.nan_to_num(y), lambda: -theta * (y - x) ** 2
    )
    return jaxpf.FeynmanKac(
        initial=lambda key, y: {"x": 0.0, "count": 0},
        transition=lambda key, s, y: {"x": theta * s["x"] + jax.random.normal(key), "count": s["count"] + 1},
        log_potential=lambda _, s, y: seen(s["x"], y),
        inputs=y[:, 1],
    )


def adapted(theta, y):
    model = models.guided(
        state_space(theta, y),
        proposal=lambda noise, x, y, u: theta * x + noise,
        log_proposal=lambda x_prev, x, y, u: norm.logpdf(x, theta * x_prev),
    )
    return models.auxiliary(model, log_look_ahead=lambda x, y, u: -0.1 * theta * (y - x) ** 2)


def sde(theta, y):
    functions = {"drift": lambda x, t: -theta * x, "diffusion": lambda x, t: theta}
    observe = lambda x, y, t: norm.logpdf(y, x)
    return models.sde(np.arange(35.0), y, dt=0.5, initial=jax.random.normal, log_observation=observe, **functions)


def linear(theta, y):
    matrices = {"transition_matrix": theta * jnp.eye(2), "observation_matrix": np.eye(2), "initial_mean": np.zeros(2)}
    covariances = dict.fromkeys(["transition_covariance", "observation_covariance", "initial_covariance"], np.eye(2))
    return models.linear_gaussian(y, **matrices, **covariances)


def twisted(theta, y):
    return with_twist(state_space(theta, y), poor_twist(len(y) - 1))


KINDS = {
    "state space": (state_space, {}),
    "score": (state_space, {"gradient": "score", "ess_threshold": 0.7}),
    "marginal": (state_space, {"gradient": "marginal", "resampler": "multinomial"}),
    "own": (own, {"resampler": "ssp_partition"}),
    "adapted": (adapted, {"resampler": "killing"}),
    "twisted": (twisted, {}),
    "quasi": (state_space, {"quasi": True}),
    "sde": (sde, {}),
    "linear": (linear, {}),
    "volatility": (lambda theta, y: models.stochastic_volatility(y[:, 0], mu=0, rho=theta, sigma=1), {}),
    "cox": (lambda theta, y: models.cox([0.5], sigma=theta, alpha=1, beta=1, window=(0, 4)), {}),
}
AXES = {"keys": (0, None, None), "parameters": (None, 0, None), "data": (None, None, 0), "all": (0, 0, 0)}


def log_z(kind):
    build, options = KINDS[kind]
    return lambda key, theta, y: jaxpf.particle_filter(key, build(theta, y), 4, **options).log_z


def arguments(axes):
    whole = jax.random.split(jax.random.key(0)), THETAS, Y
    return [x if axis == 0 else x[0] for x, axis in zip(whole, axes, strict=True)]


@functools.cache
def one_run(kind):
    return jax.jit(jax.value_and_grad(log_z(kind), 1))


def plain_loop(kind, axes):
    """Each run's log Z and gradient."""
    member = lambda k: (x[k] if axis == 0 else x for x, axis in zip(arguments(axes), axes, strict=True))
    return np.array([one_run(kind)(*member(k)) for k in range(2)]).T


def of_sum(batched):
    total = lambda *arguments: (lambda values: (values.sum(), values))(batched(*arguments))
    return lambda *arguments: (lambda result: (result[0][1], result[1]))(jax.value_and_grad(total, 1, True)(*arguments))


def forward(fn):
    return lambda key, theta, y: jax.jvp(lambda theta: fn(key, theta, y), (theta,), (jnp.ones_like(theta),))


def specs(axes):
    return tuple(P() if axis is None else P("i") for axis in axes)


def in_shard_map(fn, axes):
    return jax.shard_map(fn, in_specs=specs(axes), out_specs=P("i"))


NESTINGS = {
    "grad of vmap": lambda fn, axes: of_sum(jax.vmap(fn, axes)),
    "jit of grad of vmap of jit": lambda fn, axes: jax.jit(of_sum(jax.vmap(jax.jit(fn), axes))),
    "vmap of grad": lambda fn, axes: jax.vmap(jax.value_and_grad(fn, 1), axes),
    "jvp of vmap": lambda fn, axes: forward(jax.vmap(fn, axes)),
    "jit of vmap of jvp": lambda fn, axes: jax.jit(jax.vmap(forward(fn), axes)),
}
SHARDED = {
    "grad of shard_map": lambda fn, axes: jax.jit(of_sum(in_shard_map(jax.vmap(fn, axes), axes))),
    "explicit": NESTINGS["jit of grad of vmap of jit"],
    "shard_map of jvp": lambda fn, axes: jax.jit(in_shard_map(jax.vmap(forward(fn), axes), axes)),
    "explicit, vmap of grad": lambda fn, axes: jax.jit(NESTINGS["vmap of grad"](fn, axes)),
    "explicit, no current mesh": lambda fn, axes: jax.jit(of_sum(jax.vmap(fn, axes))),
    "automatic": NESTINGS["jit of grad of vmap of jit"],
}


def assert_as_the_loop(found, kind, axes):
    (values, slopes), expected = found, plain_loop(kind, axes)
    np.testing.assert_allclose(values, expected[0], rtol=1e-4)
    np.testing.assert_allclose(slopes, expected[1] if np.ndim(slopes) else expected[1].sum(), rtol=2e-3, atol=1e-3)


def check_sharded(kind, nesting, over):
    mesh = jax.make_mesh((2,), ("i",), (AxisType.Auto if nesting == "automatic" else AxisType.Explicit,))
    axes = AXES[over]
    placed = [
        jax.device_put(x, NamedSharding(mesh, spec)) for x, spec in zip(arguments(axes), specs(axes), strict=True)
    ]
    with jax.set_mesh(None if "no current mesh" in nesting else mesh):
        found = jax.device_get(SHARDED[nesting](log_z(kind), axes)(*placed))
    assert_as_the_loop(found, kind, axes)


if __name__ == "__main__":
    for case in sys.argv[1:]:
        check_sharded(*case.split("/"))
        print(case, flush=True)
