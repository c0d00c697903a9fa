"""The gradient estimators side by side, on a user's own model."""

import itertools
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.engine.settings import ESTIMATORS
from jaxpf.inference.parameters import Space, as_real_parameters, names_of
from jaxpf.inference.target import BuildModel, Target, pool
from jaxpf.protocols import Params
from jaxpf.replicates import replicate
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.trees import frozen_pytree, static

# Above this many particles "marginal", which costs O(N²), is run only if it is asked for.
MARGINAL_UP_TO = 256
MAX_ROWS = 20


@frozen_pytree
class GradientComparison:
    """What `compare_gradients` returns. Print it for a table. Each dict has an entry for each estimator that ran.

    Attributes:
        means: The gradient of log Z, pooled over the replicates as in `fit`: a pytree like the parameters.
        standard_errors: The Monte Carlo error of each mean.
        standard_deviations: The spread of a single filter's gradient, which is what a step of `fit` sees.
        left_out: Pairs of an estimator that did not run and the reason.
    """

    means: dict[str, Params]
    standard_errors: dict[str, Params]
    standard_deviations: dict[str, Params]
    left_out: tuple[tuple[str, str], ...] = static()

    @property
    def quietest(self) -> str:
        """The estimator whose standard deviations have the least geometric mean. It may be biased, or slower."""
        logs = {name: np.log(_flat(sd) + 1e-30).mean() for name, sd in self.standard_deviations.items()}
        return min(logs, key=lambda name: np.nan_to_num(logs[name], nan=np.inf))

    def check(self) -> None:
        """Raises if no estimator gave a finite gradient. Warns if one did not, or if two plainly disagree."""
        finite = [name for name, mean in self.means.items() if np.isfinite(_flat(mean)).all()]
        if not finite:
            raise ValueError(
                "No estimator gave a finite gradient. particle_filter(key, build_model(params), n).check() names a "
                "step of the filter that fails. If it passes, look for a sqrt, log or power of zero."
            )
        for name in self.means.keys() - finite:
            warnings.warn(f'The "{name}" gradient is not finite. Use another.', RuntimeWarning, stacklevel=2)
        for first, second in itertools.combinations([name for name in finite if name in ESTIMATORS], 2):
            a, b = _flat(self.means[first]), _flat(self.means[second])
            error = np.hypot(_flat(self.standard_errors[first]), _flat(self.standard_errors[second]))
            if (apart := np.flatnonzero(np.abs(a - b) > 6 * error + 1e-3 * np.abs(a))).size:
                warnings.warn(
                    f'"{first}" and "{second}" disagree in {names_of(self.means[first])[apart[0]]}: {a[apart[0]]:.3g} '
                    f"against {b[apart[0]]:.3g}. Check that the model's densities match its draws, and that nothing "
                    "jumps as a state moves. Too few particles can do this too.",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def __str__(self) -> str:
        names = names_of(next(iter(self.means.values())))
        rows = [["parameter", "estimator", "mean", "± error", "sd of one filter"]]
        for k, name in enumerate(names[:MAX_ROWS]):
            for label, estimator in itertools.zip_longest([name], self.means, fillvalue=""):
                figures = (_flat(x[estimator])[k] for x in (self.means, self.standard_errors, self.standard_deviations))
                rows.append([label, estimator, *map("{:.3g}".format, figures)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        align = lambda k, cell: cell.ljust(widths[k]) if k < 2 else cell.rjust(widths[k])
        lines = ["  ".join(itertools.starmap(align, enumerate(row))) for row in rows]
        lines += [f"… and {len(names) - MAX_ROWS:,} more parameters."] * (len(names) > MAX_ROWS)
        lines += [f"The quietest is {self.quietest}.", *(f"{name} was left out: {why}" for name, why in self.left_out)]
        return "\n".join(lines)


def compare_gradients(
    key: Array,
    build_model: BuildModel,
    params: Params,
    *,
    num_particles: int,
    num_replicates: int = 100,
    gradients: Sequence[str] | None = None,
    discounts: Sequence[float] = (),
    resampler: ResamplerLike = "systematic_partition",
    ess_threshold: ArrayLike | None = None,
) -> GradientComparison:
    """The mean and the noise of each estimator of the gradient of log Z at `params`, from the same filters.

    Which is quietest depends on the model, often by a factor of a hundred. One that the model does not allow is left
    out, with the reason.

    Args:
        key: A PRNG key.
        build_model: Parameters -> model.
        params: Where to compare them: any pytree of real numbers.
        num_particles: As in `particle_filter`.
        num_replicates: The number of filters, at least 2.
        gradients: Which of "pathwise", "score" and "marginal" to run. By default all, but "marginal" only up to 256
            particles, since it costs O(N²).
        discounts: Also run "pathwise" and "score" with each of these, under names such as "score, discount=0.9".
        resampler: As in `particle_filter`.
        ess_threshold: As in `particle_filter`.
    """
    key, params, count = check_key(key), as_real_parameters(params), check_count(num_replicates, "num_replicates", 2)
    chosen, left_out = list([gradients] if isinstance(gradients, str) else gradients or ESTIMATORS), {}
    if unknown := [name for name in chosen if name not in ESTIMATORS]:
        raise ValueError(f"Unknown gradient {unknown[0]!r}. Choose from {', '.join(ESTIMATORS)}.")
    if gradients is None and check_count(num_particles, "num_particles") > MARGINAL_UP_TO:
        chosen.remove("marginal")
        left_out["marginal"] = "it costs O(N²). Name it in gradients to run it."
    choices = {name: (name, 1.0) for name in chosen}
    choices |= {f"{name}, discount={d:g}": (name, d) for name in chosen if name != "marginal" for d in discounts}
    targets = {
        name: Target.checked(build_model, None, Space(), num_particles, resampler, ess_threshold, False, *choice)
        for name, choice in choices.items()
    }

    summaries, refusals = {}, []
    for name, target in targets.items():
        try:
            summaries[name] = _summarise(key, target, params, count=count)
        except ValueError as refusal:
            left_out[name] = str(refusal)
            refusals.append(refusal)
    if not summaries:
        raise refusals[0]
    means, errors, deviations = ({name: summary[k] for name, summary in summaries.items()} for k in range(3))
    return GradientComparison(means, errors, deviations, tuple(left_out.items()))


@compiled_afresh
def _summarise(key: Array, target: Target, params: Params, *, count: int) -> tuple[Params, Params, Params]:
    position, unravel = ravel_pytree(params)
    log_z = lambda position, key: target.log_z(unravel(position), key)
    log_zs, scores = replicate(Partial(jax.value_and_grad(log_z), position), key, count)
    mean, weights, alive = pool(log_zs, scores), jax.nn.softmax(log_zs)[:, None], (log_zs != -jnp.inf)[:, None]
    deviation = scores.std(axis=0, ddof=1, where=alive)
    # The first, the delta method's, is too small when a few filters have all the weight. The second is not.
    variances = [(weights**2 * x**2).sum(axis=0) for x in (jnp.where(alive, scores - mean, 0), deviation)]
    return unravel(mean), unravel(jnp.sqrt(jnp.maximum(*variances))), unravel(deviation)


def _flat(tree: Params) -> np.ndarray:
    return np.concatenate([x.ravel() for x in on_host(*jax.tree.leaves(tree))]).astype(float)
