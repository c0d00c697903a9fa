"""The models of docs/guides/cox.md, read literally in the data's own units, and small data for them."""

import numpy as np
import pandas as pd
from scipy import stats

GAP, PERIOD, TRIALS = (131.0, 162.0), 90.0, 2
TIMES = np.array([103, 108.5, 110, 111, 112.2, 125, 170, 188, 194, 195.5, 199, 201, 203, 240, 281, 288, 290.0])
LIST = pd.DataFrame({"time": TIMES, "trial": np.arange(TIMES.size) % TRIALS})
# Ten days a row. The fifth has no row, and the zeros that are written show that it was not observed.
TABLE = pd.DataFrame(
    {
        "day": [0, 10, 20, 30, 50, 60, 70, 80, 90],
        "cases": [3, 0, 1, 6, 2, 0, 1, 9, 4],
        "people": [100, 100, 120, 150, 150, 90, 90, 200, 180],
    }
)


def fine(starts, ends, size=2000):
    """The middles of equal parts of each interval."""
    return starts[..., None] + (ends - starts)[..., None] * (np.arange(size) + 0.5) / size


def log_cycle(a, b, starts, ends, period, origin):
    """Its mean over each interval."""
    angles = 2 * np.pi * (fine(starts, ends) - origin) / period
    return np.multiply.outer(a, np.cos(angles).mean(axis=-1)) + np.multiply.outer(b, np.sin(angles).mean(axis=-1))


def by_quadrature(latent, parameters, times, counts, exposures):
    """log E ∏ rate^count · exp(−rate · exposure), over the states at `times`."""
    sigma, second, beta = parameters
    if latent == "gaussian":
        x = np.linspace(-7 * sigma, 7 * sigma, 700)
        rate, mass = beta * np.exp(x), stats.norm.pdf(x, 0, sigma)
        move = lambda dt: stats.norm.pdf(
            x, np.exp(-dt / second) * x[:, None], sigma * (1 - np.exp(-2 * dt / second)) ** 0.5
        )
    else:
        x = (np.arange(300) + 0.5) / 100
        folded = lambda mean, sd: sum(stats.norm.pdf(6 * k + s * x, mean, sd) for k in range(-3, 4) for s in (-1, 1))
        rate, mass, move = beta * np.exp(-second * x), folded(0, 1), lambda dt: folded(x[:, None], sigma * dt**0.5)
    for k, (count, exposure) in enumerate(zip(counts, exposures, strict=True)):
        mass = mass @ move(times[k] - times[k - 1]) if k else mass
        mass = mass * rate**count * np.exp(-rate * exposure) * (x[1] - x[0])
    return np.log(mass.sum())
