"""Three standard mechanistic models.

They are measles in Consett (King and Ionides), measles in London and other towns (He, Ionides and King, 2010), and
cholera in Dacca (King et al., 2008).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy.interpolate import BSpline, CubicSpline

import jaxpf
from jaxpf.distributions import binomial, euler_multinomial, gamma, log_negative_binomial, negative_binomial, poisson

MEASLES_GUESS = {"beta": 15.0, "mu": 2.0, "rho": 0.5, "eta": 0.06}
MEASLES_CONSTRAINTS = {"beta": "positive", "mu": "fixed", "rho": "unit_interval", "eta": "unit_interval"}
MEASLES = {"beta": 31.376582, "mu": 2.0, "rho": 0.3605690, "eta": 0.0756195}
LONDON = {"mu": 0.02, "sigma": 28.9, "gamma": 30.4, "rho": 0.488, "R0": 56.8, "amplitude": 0.554, "alpha": 0.976} | {
    "iota": 2.9,
    "cohort": 0.557,
    "psi": 0.116,
    "sigmaSE": 0.0878,
    "shares": np.array([0.0297, 5.17e-5, 5.14e-5, 0.97]),
}
SCHOOL_TERMS = (7, 100), (115, 199), (252, 300), (308, 356)
CHOLERA = {"gamma": 20.8, "epsilon": 19.1, "delta": 0.02, "m": 0.06, "sigma": 3.13, "tau": 0.23, "trend": -0.00498} | {
    "log_beta": np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
    "log_omega": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
    "shares": np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7]),
}


def measles(p: dict[str, Any], cases: Any, population: int = 38_000) -> jaxpf.FeynmanKac:
    """Time is in weeks, and the epidemic starts a week before the first report."""

    def step(noise: Array, x: Any, u: None, t: Array, dt: Array) -> Any:
        infected = binomial(noise[0], x["S"], -jnp.expm1(-p["beta"] * x["I"] / population * dt))
        recovered = binomial(noise[1], x["I"], -jnp.expm1(-p["mu"] * dt))
        return {"S": x["S"] - infected, "I": x["I"] + infected - recovered, "H": x["H"] + recovered}

    return jaxpf.models.markov_process(
        1 + np.arange(len(cases)),
        cases,
        start=0,
        dt=1 / 7,
        initial=lambda key, u: {"S": jnp.round(p["eta"] * population), "I": 1.0, "H": 0.0},
        step=step,
        noise_shape=(2,),
        accumulators=["H"],
        log_observation=lambda x, y, u: log_negative_binomial(y, p["rho"] * x["H"], 10),
        observation=lambda key, x, u: negative_binomial(key, p["rho"] * x["H"], 10),
    )


def london(p: dict[str, Any], times: Any, cases: Any, covariates: Any) -> jaxpf.FeynmanKac:
    """Weekly reports. Time is in years, and `covariates` is `(times, {"pop": …, "births": …})`."""
    return _weekly(times, cases, covariates, (8,), **_town(p))


def towns(p: dict[str, Any], times: Any, cases: Any, covariates: Any, distances: Any) -> jaxpf.FeynmanKac:
    """The same for many, with a column for each. Infection travels between them in proportion to `p["g"]`.

    That is the gravity model of Ionides, Ning and Wheeler (2024). Any other parameter may have a row for each town.
    """
    sizes, is_other = np.mean(covariates[1]["pop"], axis=0), ~np.eye(len(distances), dtype=bool)
    gravity = (
        np.outer(sizes, sizes) / sizes.mean() ** 2 * distances[is_other].mean() / np.where(is_other, distances, np.inf)
    )
    axes = {name: 0 if np.ndim(value) > (name == "shares") else None for name, value in p.items()}
    each = lambda name, *given: functools.partial(jax.vmap(lambda p, *x: _town(p)[name](*x), (axes, *given)), p)

    def step(noise: Array, x: Any, u: Any, t: Array, dt: Array) -> Any:
        prevalence = (x["I"] / u["pop"]) ** p["alpha"]
        imported = p["g"] * (gravity @ prevalence - gravity.sum(axis=1) * prevalence) / u["pop"]
        return each("step", 1, 0, 0, None, None, 0)(noise, x, u, t, dt, imported)

    observation = lambda key, *given: each("observation", 0, 0, 0)(jax.random.split(key, len(sizes)), *given)
    laws = {"initial": each("initial", None, 0), "log_observation": each("log_observation", 0, 0, 0)}
    return _weekly(times, cases, covariates, (8, len(sizes)), step=step, observation=observation, **laws)


def _weekly(times: Any, cases: Any, covariates: Any, noise_shape: tuple[int, ...], **laws: Any) -> jaxpf.FeynmanKac:
    clock = {"start": times[0] - 7 / 365.25, "dt": 1.001 / 365.25, "covariates": covariates, "accumulators": ["C"]}
    return jaxpf.models.markov_process(times, cases, noise_shape=noise_shape, **clock, **laws)


def _town(p: dict[str, Any]) -> dict[str, Any]:
    def initial(key: Array, u: Any) -> Any:
        susceptible, exposed, infectious, _ = jnp.round(u["pop"] * p["shares"] / p["shares"].sum())
        return {"S": susceptible, "E": exposed, "I": infectious, "C": 0.0}

    def step(noise: Array, x: Any, u: Any, t: Array, dt: Array, imported: Array | None = None) -> Any:
        day = 365.25 * (t % 1)
        is_entry = jnp.abs(t % 1 - 251 / 365) < dt / 2
        births = poisson(noise[0], u["births"] * ((1 - p["cohort"]) * dt + p["cohort"] * is_entry))
        is_term = functools.reduce(jnp.logical_or, ((first <= day) & (day <= last) for first, last in SCHOOL_TERMS))
        season = jnp.where(is_term, 1 + p["amplitude"] * 0.2411 / 0.7589, 1 - p["amplitude"])
        beta = p["R0"] * season * -jnp.expm1(-(p["gamma"] + p["mu"]) * dt) / dt
        white = gamma(noise[1], dt / p["sigmaSE"] ** 2) * p["sigmaSE"] ** 2 / dt
        force = (x["I"] + p["iota"]) ** p["alpha"] / u["pop"]
        rates = beta * (force if imported is None else (force + imported).clip(0)) * white, p["sigma"], p["gamma"]
        exits = [
            euler_multinomial(noise[2 + 2 * k : 4 + 2 * k], x[name], [rate, p["mu"]], dt)
            for k, (name, rate) in enumerate(zip("SEI", rates, strict=True))
        ]
        arrivals = births, exits[0][0], exits[1][0]
        moved = {name: x[name] + come - go.sum() for name, come, go in zip("SEI", arrivals, exits, strict=True)}
        return moved | {"C": x["C"] + exits[2][0]}

    def spread(x: Any) -> tuple[Array, Array]:
        mean = p["rho"] * x["C"]
        return mean, jnp.sqrt(mean * (1 - p["rho"] + p["psi"] ** 2 * mean)) + 1e-18

    def log_observation(x: Any, y: Array, u: Any) -> Array:
        mean, sd = spread(x)
        # The nearer tail keeps its digits.
        side = jnp.where(y > mean, -1, 1)
        below, above = jnp.where(y > 0, (y - 0.5 - mean) / sd, -jnp.inf), (y + 0.5 - mean) / sd
        return jnp.log(jnp.abs(norm.cdf(side * above) - norm.cdf(side * below)) + 1e-18)

    observation = lambda key, x, u: jnp.round(spread(x)[0] + spread(x)[1] * jax.random.normal(key)).clip(0)
    return {"initial": initial, "step": step, "log_observation": log_observation, "observation": observation}


def cholera(p: dict[str, Any], deaths: Any, census_years: Any, census: Any) -> jaxpf.FeynmanKac:
    """Monthly deaths from January 1891. Time is in years."""
    names, waning = ("S", "I", "R1", "R2", "R3"), 3 * p["epsilon"]
    times, population = 1891 + np.arange(20 * len(deaths) + 1) / 240, CubicSpline(census_years, census)
    phase = (6 * (times[:, None] - 1 / 12) - np.arange(6) + 3) % 6 - 3
    seasons = BSpline.basis_element(np.arange(-2, 3))(np.clip(phase, -2, 2))
    table = {"P": population(times), "growth": population(times, 1), "seasons": seasons, "age": times - 1916.08}

    def initial(key: Array, u: Any) -> Any:
        return dict(zip(names, u["P"] * p["shares"] / p["shares"].sum(), strict=True)) | {"M": 0.0, "deficit": 0.0}

    def step(noise: Array, x: Any, u: Any, t: Array, dt: Array) -> Any:
        beta = jnp.exp(p["log_beta"] @ u["seasons"] + p["trend"] * u["age"]) + p["sigma"] * noise / jnp.sqrt(dt)
        infections = x["S"] * (jnp.exp(p["log_omega"] @ u["seasons"]) + beta * x["I"] / u["P"])
        rates = {
            "S": u["growth"] + p["delta"] * (u["P"] - x["S"]) - infections + waning * x["R3"],
            "I": infections - (p["gamma"] + p["m"] + p["delta"]) * x["I"],
            "R1": p["gamma"] * x["I"] - (waning + p["delta"]) * x["R1"],
            "R2": waning * x["R1"] - (waning + p["delta"]) * x["R2"],
            "R3": waning * x["R2"] - (waning + p["delta"]) * x["R3"],
        }
        moved = {name: x[name] + dt * rates[name] for name in names}
        deficit = jax.lax.stop_gradient(functools.reduce(jnp.minimum, moved.values(), x["deficit"]))
        return jax.tree.map(jax.nn.relu, moved) | {"M": x["M"] + p["m"] * x["I"] * dt, "deficit": deficit}

    def log_observation(x: Any, y: Array, u: Any) -> Array:
        log_density = norm.logpdf(y, x["M"], p["tau"] * x["M"] + 1e-6)
        return jnp.logaddexp(jnp.where(x["deficit"] < 0, -jnp.inf, log_density), np.log(1e-18))

    return jaxpf.models.markov_process(
        times[20::20],
        deaths,
        start=1891,
        dt=1 / 240,
        initial=initial,
        step=step,
        noise_shape=(),
        covariates=(times, table),
        accumulators=["M", "deficit"],
        log_observation=log_observation,
    )
