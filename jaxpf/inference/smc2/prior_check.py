"""Whether `draw_prior` draws from the law that `log_prior` describes. If not, the evidence means nothing.

A Metropolis step leaves its own target as it is. So each draw is offered a step, and a statistic that the steps move on
average shows another law. That holds for any support, and needs no gradient and no normalising constant.
"""

import warnings

import numpy as np

# In standard errors. Chance gives this much about once in ten million statistics.
DECISIVE = 5.5


def with_steps(positions: np.ndarray) -> np.ndarray:
    """The positions, and a random walk's proposal from each, on a first axis of two."""
    noise = np.random.default_rng(0).normal(size=positions.shape) * 2 / np.sqrt(positions.shape[1])
    return np.stack([positions, positions + _middle_and_spread(positions)[1] * noise]).astype(positions.dtype)


def warn_of_other_law(points: np.ndarray, log_priors: np.ndarray, names: list[str]) -> None:
    """`points` come from `with_steps`."""
    is_inside = np.isfinite(log_priors[0])
    if not is_inside.any():
        return
    points, (before, after) = points[:, is_inside].astype(float), log_priors[:, is_inside].astype(float)
    middle, spread = _middle_and_spread(points[0])
    places = np.tanh((points - middle) / np.where(spread > 0, 2 * spread, 1))
    chances = np.exp(np.minimum(np.nan_to_num(after, nan=-np.inf) - before, 0))
    changes = chances[:, None] * np.diff([places, places**2], axis=1)[:, 0]
    scores = np.abs(changes.sum(axis=1)) / np.sqrt((changes**2).sum(axis=1) + 1e-30)
    if scores.max() > DECISIVE:
        warnings.warn(
            f"draw_prior does not draw {names[scores.max(axis=0).argmax()]} from the law that log_prior describes, so "
            "the evidence and the posterior will be wrong. Make them agree: both are for the natural parameters.",
            RuntimeWarning,
            stacklevel=1,
        )


def _middle_and_spread(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, middle, high = np.quantile(np.nan_to_num(positions), [0.16, 0.5, 0.84], axis=0)
    return middle, (high - low) / 2
