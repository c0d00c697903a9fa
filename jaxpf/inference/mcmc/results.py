"""What the results of all chains can do: print as a table, predict, and take on the draws of a later call."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.inference.predictive import forecast_from, simulate_from, spread_draws
from jaxpf.inference.summary import as_text, summarise
from jaxpf.model import FeynmanKac, Model
from jaxpf.models.simulation import Forecast, Simulation
from jaxpf.runtime.staging import is_traced
from jaxpf.runtime.trees import arranged_like

if TYPE_CHECKING:
    import pandas as pd


class ChainsResult:
    samples: Any
    paths: Any
    path_draws: Array | None
    state: Any

    def summary(self) -> "pd.DataFrame":
        """A table with a row for each parameter, by name and on its natural scale.

        The columns are `mean`, `sd`, the quantiles `q05`, `q50` and `q95`, and the rank-normalised `ess_bulk`,
        `ess_tail` and `r_hat`. Those three are NaN for a parameter that never moved.
        """
        return summarise(self._one_run("summary"), 2)

    def forecast(
        self,
        key: Array,
        build_model: Callable[[Any], FeynmanKac],
        future: Any,
        *,
        num_draws: int = 1000,
        num_particles: int = 256,
        **options: Any,
    ) -> Forecast:
        """Equally weighted futures, each with parameters of its own from the chains.

        Args:
            key: A PRNG key.
            build_model: The function that the chains were given.
            future: As in `jaxpf.online.forecast`.
            num_draws: The number of futures. Their parameters are evenly spaced along the chains.
            num_particles: Those of the filter that gives each future its last state.
            **options: Those of `particle_filter`.
        """
        draws = spread_draws(self._one_run("forecast"), num_draws)
        return forecast_from(key, build_model, draws, future, num_particles, **options)

    def simulate(self, key: Array, build_model: Callable[[Any], Model], *, num_draws: int = 1000) -> Simulation:
        """New states and data, with axes (draw, time) in front. Each draw has parameters of its own from the chains."""
        return simulate_from(key, build_model, spread_draws(self._one_run("simulate"), num_draws))

    def __repr__(self) -> str:
        leaves, name = jax.tree.leaves(self.samples), type(self).__name__
        is_arrays = leaves and all(isinstance(x, jax.Array | np.ndarray) and x.ndim >= 2 for x in leaves)
        if not is_arrays or is_traced(leaves) or np.ndim(self.state.iteration) != 1:
            return f"{name}(samples={jax.tree.map(lambda x: getattr(x, 'shape', x), self.samples)}, ...)"
        chains, draws = leaves[0].shape[:2]
        heading = f"{name}: {chains} chain{'s' * (chains > 1)} of {draws:,} draws{self._rates()}"
        return f"{heading}\n{as_text(self.summary())}"

    def _rates(self) -> str:
        return ""

    def _one_run(self, method: str) -> Any:
        if np.ndim(self.state.iteration) != 1:
            batch = self.state.iteration.shape[:-1]
            raise ValueError(f"This is a batch of results, of shape {batch}. {method}() takes one at a time.")
        return self.samples

    def _after(self, earlier: Any, *others: str) -> Self:
        """This result, with the draws of `earlier` in front if that is a result too. `others` have a row a draw."""
        if not isinstance(earlier, ChainsResult):
            return self
        join = lambda old, new: jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), arranged_like(old, new), new)
        names = [name for name in ("samples", "paths", *others) if getattr(earlier, name) is not None]
        fields = {name: join(getattr(earlier, name), getattr(self, name)) for name in names}
        if self.path_draws is not None:
            num_earlier = jax.tree.leaves(earlier.samples)[0].shape[1]
            fields["path_draws"] = jnp.append(jnp.asarray(earlier.path_draws), self.path_draws + num_earlier)
        return dataclasses.replace(self, **fields)  # type: ignore[type-var]


def state_of(resume: Any) -> Any:
    return resume.state if isinstance(resume, ChainsResult) else resume
