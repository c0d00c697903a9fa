"""The paper's first experiment: how far repeated filters fall from the truth on the OU box."""

import functools
import math
import zlib
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxpf import exact, models
from jaxpf.engine import Settings, first_step, next_step, over_rows, trace_model
from jaxpf.means import weighted_mean
from jaxpf.model import FeynmanKac, row
from jaxpf.protocols import Numbers, Row
from jaxpf.runtime.trees import frozen_pytree, static

if TYPE_CHECKING:
    import pandas as pd


HORIZON = 5
QUANTITIES = ("z", "filter", "smooth")


class OUCell(NamedTuple):
    """One configuration of the filter. An `ess_threshold` of None resamples at every step."""

    scheme: str
    num_particles: int
    log2_dt: int
    ess_threshold: float | None = None

    @property
    def name(self) -> str:
        threshold = "" if self.ess_threshold is None else f"_ess{self.ess_threshold}"
        return f"ou_{self.scheme}_n{self.num_particles}_dt{self.log2_dt}{threshold}"

    @property
    def num_steps(self) -> int:
        return HORIZON * 2**-self.log2_dt + 1


class Estimates(NamedTuple):
    """What a run reports: log Ẑ, and the weighted means of the last state and of its traced-back first state."""

    log_z: Numbers
    mean_last: Numbers
    mean_first: Numbers


@frozen_pytree
class OUFilter:
    """A function from a key to `Estimates`.

    It is `particle_filter` with the number of steps as data, so one compiled program serves every step size.
    """

    model: FeynmanKac
    settings: Settings
    num_steps: ArrayLike
    num_particles: int = static()

    @classmethod
    def of(cls, cell: OUCell) -> "OUFilter":
        model = _model(2.0**cell.log2_dt)
        return cls(model, Settings.checked(model, cell.scheme, cell.ess_threshold), cell.num_steps, cell.num_particles)

    def __call__(self, key: Array) -> Estimates:
        u = row(self.model.inputs, 0)
        model = trace_model(self.model, u)
        state = first_step(self.settings, model, key, self.num_particles, u)
        step = lambda state, _: (next_step(self.settings, model, state, u)[0], None)
        state, _ = over_rows(step, state, None, span=(1, self.num_steps))
        return Estimates(state.log_z, *weighted_mean(state.log_weights, state.particles))


def key_for(seed: int, name: str) -> Array:
    """Each cell has its own key, so that its result does not depend on which others are run."""
    return jax.random.fold_in(jax.random.key(seed), zlib.crc32(name.encode()))


def errors(cell: OUCell, estimates: Estimates) -> dict[str, float]:
    """The RMSEs of the unbiased estimators Ẑ/Z, (Ẑ/Z)·mean_last and (Ẑ/Z)·mean_first, with standard errors."""
    truth = _truth(cell.log2_dt)
    log_z, mean_last, mean_first = (np.asarray(x, np.float64) for x in estimates)
    ratio = np.exp(log_z - truth.log_z)
    misses = ratio - 1, ratio * mean_last - truth.mean_last, ratio * mean_first - truth.mean_first
    result: dict[str, float] = {"replicates": ratio.size}
    for quantity, miss in zip(QUANTITIES, misses, strict=True):
        result[f"rmse_{quantity}"], result[f"rmse_{quantity}_se"] = root_mean_square(miss)
    return result | {"mean_z": ratio.mean(), "mean_z_se": ratio.std(ddof=1) / math.sqrt(ratio.size)}


def error_table(results: dict[OUCell, Estimates]) -> "pd.DataFrame":
    import pandas as pd

    rows = [cell._asdict() | errors(cell, estimates) for cell, estimates in results.items()]
    return pd.DataFrame(rows).astype({"ess_threshold": float})


def root_mean_square(values: NDArray[np.float64]) -> tuple[float, float]:
    """The root mean square of independent values, and its standard error by the delta method."""
    root = math.sqrt(np.mean(values**2))
    return root, np.std(values**2, ddof=1) / math.sqrt(values.size) / (2 * root) if root else 0.0


@functools.cache
def _truth(log2_dt: int) -> exact.OUBoxResult:
    return exact.ou_box(2.0**log2_dt, horizon=HORIZON, weight_endpoint=True)


def _model(dt: float) -> FeynmanKac:
    """The authors' model, cut to one row of inputs.

    They weight the last point too, so all rows are alike. A particle carries its first state, in place of a history.
    """
    model = models.ou_box(dt, horizon=dt, weight_endpoint=True)
    functions = Partial(_initial, model), Partial(_transition, model), Partial(_log_potential, model)
    return FeynmanKac(*functions, row(model.inputs, slice(1)), model.noise_shape)


def _initial(model: FeynmanKac, key: Array, u: Row) -> tuple[Array, Array]:
    x = model.initial(key, u)
    return x, x


def _transition(model: FeynmanKac, noise: Array, state: tuple[Array, Array], u: Row) -> tuple[Array, Array]:
    return model.transition(noise, state[0], u), state[1]


def _log_potential(model: FeynmanKac, before: tuple[Array, Array], state: tuple[Array, Array], u: Row) -> Array:
    return model.log_potential(before[0], state[0], u)
