"""The likelihood of the Cox process driven by reflected Brownian motion (the paper's section 7.3), by quadrature.

Folding a Gaussian step back into the bounds is exactly the heat flow between two reflecting walls.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.exact.elements import Elements, decay_modes, graded_breaks, refine
from jaxpf.exact.parameters import Floats, as_floats, number
from jaxpf.mesh import event_mesh


class CoxResult(NamedTuple):
    """The log-likelihood of the events."""

    log_z: float


def cox(
    event_times: ArrayLike,
    *,
    sigma: float,
    alpha: float,
    beta: float,
    window: tuple[float, float],
    dt: float = 0.1,
    bounds: tuple[float, float] = (0, 3),
) -> CoxResult:
    """What a particle filter estimates for `models.cox` with the same arguments."""
    sigma, alpha, beta = number(sigma, "sigma", at_least=0), number(alpha, "alpha"), number(beta, "beta", above=0)
    walls = as_floats(bounds, "bounds")
    if walls.shape != (2,) or not -math.inf < walls[0] < walls[1] < math.inf:
        raise ValueError(f"bounds is {bounds}; it must be a finite pair (lower, upper) with lower < upper.")
    lower, upper = walls
    times, counts = event_mesh(event_times, window, dt)
    steps = np.append(np.diff(times), 0)

    def solve(elements: Elements) -> Floats:
        rates, modes = decay_modes(sigma / math.sqrt(2) * elements.gradient())
        log_intensity = math.log(beta) - alpha * elements.nodes
        intensity = np.exp(log_intensity)
        one = np.sqrt(elements.weights)
        density, log_z = one * _folded_normal(elements.nodes, lower, upper), 0.0
        for step, count in zip(steps, counts, strict=True):
            log_potential = count * log_intensity - step * intensity
            peak = log_potential.max()
            density = density * np.exp(log_potential - peak)
            mass = one @ density
            log_z += peak + np.log(mass)
            # Adding the change, rather than rebuilding the density, keeps rounding out of its tails when σ is small.
            density = (density + (np.expm1(-step * rates) * (modes @ density)) @ modes) / mass
        return np.array([log_z])

    width = upper - lower
    largest = min(width / 4, max(1, width / 40))
    breaks = graded_breaks([lower, upper], [lower, upper], 4 * sigma * math.sqrt(steps.max()) or largest, largest)
    (log_z,) = refine(solve, breaks, "Do the events force the state much further than sigma lets it move?")
    return CoxResult(float(log_z))


def _folded_normal(x: Floats, lower: float, upper: float) -> Floats:
    """The density of N(0, 1) reflected into [lower, upper]: a sum over all the points that fold onto x."""
    period = 2 * (upper - lower)
    images = math.ceil(10 / period) + 1
    sources = np.stack([x, 2 * lower - x])[..., None] % period + period * np.arange(-images, images)
    return np.exp(-(sources**2) / 2).sum(axis=(0, 2)) / math.sqrt(2 * math.pi)
