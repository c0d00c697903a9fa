"""Z and the means of the Ornstein–Uhlenbeck process in a box potential (the paper's section 7.1), by quadrature.

The state z is counted in stationary standard deviations and functions are multiplied by √π(z), the root of the
stationary density. The generator is then the symmetric operator −θ·BᵀB, with B = d/dz + z/2.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxpf.exact.elements import Elements, decay_modes, graded_breaks, refine
from jaxpf.exact.parameters import Floats, number
from jaxpf.mesh import uniform_mesh

# In stationary standard deviations: the margin of the domain, and the distance at which √π is lost in rounding.
TAIL = 10.0
FURTHEST_BOX = 11.0


class OUBoxResult(NamedTuple):
    """The log normalising constant, and the means of the last and the first state under the weighted law."""

    log_z: float
    mean_last: float
    mean_first: float


def ou_box(
    dt: float,
    *,
    horizon: float = 5,
    theta: float = 0.1,
    sigma: float = 1,
    centre: float = 0.5,
    half_width: float = 0.1,
    height: float = 6,
    weight_endpoint: bool = False,
) -> OUBoxResult:
    """What a particle filter estimates for `models.ou_box` with the same arguments. `dt=0` is continuous time."""
    dt, horizon = number(dt, "dt", at_least=0), number(horizon, "horizon", above=0)
    theta, sigma = number(theta, "theta", above=0), number(sigma, "sigma", above=0)
    half_width, height = number(half_width, "half_width", at_least=0), number(height, "height", at_least=0)
    spread = sigma / math.sqrt(2 * theta)
    low, high = (number(centre, "centre") + np.array([-half_width, half_width])) / spread

    if dt:
        times = uniform_mesh(0, horizon, dt)
        whole_steps, last_step = times.size - 2, times[-1] - times[-2]
        shortest_time = last_step if weight_endpoint else min(dt, horizon)
    else:
        shortest_time = horizon / (1 + height * horizon)

    def solve(elements: Elements) -> Floats:
        outside = (elements.midpoints < low) | (elements.midpoints > high)
        survival = lambda step: elements.step_function(np.exp(-step * height * outside))
        root = math.sqrt(theta) * elements.gradient(slope=0.5)
        # The functions 1 and z. Pairing them across the whole evolution gives Z and both means.
        one = np.sqrt(elements.weights / math.sqrt(2 * math.pi)) * np.exp(-(elements.nodes**2) / 4)
        first = last = np.column_stack([one, one * elements.nodes])
        if dt:
            rates, modes = decay_modes(root)
            transition = lambda step: modes.T * np.exp(-step * rates) @ modes
            if weight_endpoint:
                last = survival(dt)[:, None] * last
            last = survival(last_step)[:, None] * (transition(last_step) @ last)
            log_scale, last = _apply_power(survival(dt)[:, None] * transition(dt), whole_steps, last)
        else:
            rates, modes = decay_modes(np.vstack([root, np.diag(np.sqrt(elements.step_function(height * outside)))]))
            log_scale, last = -horizon * rates.min(), modes.T * np.exp(horizon * (rates.min() - rates)) @ modes @ last
        (z, moment_last), (moment_first, _) = first.T @ last
        return np.array([log_scale + np.log(z), moment_last / z, moment_first / z])

    # Z is at least exp(−height·horizon), so a box that the process is even less likely to reach does not count.
    distance = min(max(low, -high, 0), math.sqrt(2 * height * (horizon + dt)))
    if distance > FURTHEST_BOX:
        raise ValueError(
            f"The box is more than {FURTHEST_BOX:g} stationary standard deviations from zero, too far for float64. "
            "Move it closer or lower its height."
        )
    reach = distance + TAIL
    edges = sorted({edge for edge in (low, high) if abs(edge) < reach - 1})
    breaks = graded_breaks([-reach, *edges, reach], edges, 2 * math.sqrt(2 * theta * shortest_time), largest=3)
    log_z, mean_last, mean_first = refine(solve, breaks, "Is the box very narrow, or far out in the stationary law?")
    return OUBoxResult(float(log_z), float(spread * mean_last), float(spread * mean_first))


def _apply_power(matrix: Floats, exponent: int, vectors: Floats) -> tuple[float, Floats]:
    """matrix^exponent · vectors by repeated squaring, as a log scale and a remainder that cannot underflow."""
    log_scale = log_matrix_scale = 0.0
    while exponent:
        if exponent & 1:
            vectors = matrix @ vectors
            size = np.abs(vectors).max()
            vectors, log_scale = vectors / size, log_scale + log_matrix_scale + np.log(size)
        exponent >>= 1
        size = np.abs(matrix).max()
        matrix, log_matrix_scale = (matrix / size) @ (matrix / size), 2 * (log_matrix_scale + np.log(size))
    return log_scale, vectors
