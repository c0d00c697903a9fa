"""An earlier run's state, checked against this call and given room for its new rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.inference.smc2.control import quick_jit
from jaxpf.inference.smc2.rows import Rows, first_change
from jaxpf.inference.smc2.state import Population, SMC2State
from jaxpf.runtime.staging import is_traced

AFRESH = "Leave resume out to start again."
MISFIT = f"The run was resumed with another prior, with fewer rows, or with earlier rows that had changed. {AFRESH}"


def size_of(resume: Any, options: tuple[Any, ...]) -> int:
    """The N that an earlier run had reached."""
    if not isinstance(resume, SMC2State):
        raise TypeError(f"resume is a {type(resume).__name__}; pass an earlier smc2 result's .state.")
    for (name, old), (_, new) in zip(resume.options, options, strict=True):
        if old != new:
            raise ValueError(f"resume comes from a run whose {name} was {old}, and this call's is {new}. {AFRESH}")
    if resume.is_misfit.ndim:
        raise ValueError("resume holds a batch of runs. Pass one, or use vmap.")
    return resume.population.members.filters.weights.log.shape[1]


def resumed(resume: SMC2State, rows: Rows, blank: Population) -> tuple[Population, Array]:
    """The population; and whether the rows or the prior have changed, if that cannot be known yet."""
    old = resume.population
    count = jnp.maximum(old.done, old.num_kept)
    if len(old.records.ess) > rows.room or (not is_traced(count) and count > rows.count):
        taken = "more" if is_traced(count) else count
        raise ValueError(
            f"The model has {rows.count} rows, and the run to resume has taken {taken}. Build the model on all the "
            "data: the old rows, and then the new."
        )
    if _layout(resume.witness.rows, 1) != _layout(rows.witness.rows, 1):
        raise ValueError(f"The model's rows have another form or type than those of the run to resume. {AFRESH}")
    if _layout(old.members, 0) != _layout(blank.members, 0) or _layout(old.twist, 1) != _layout(blank.twist, 1):
        raise ValueError(f"The model has another state, noise or precision than that of the run to resume. {AFRESH}")

    prior_differs, changed = first_change(resume.witness, rows.witness, count)
    if not is_traced(changed) and changed >= 0:
        raise ValueError(f"Row {changed} has changed since the run to resume took it; rows can only be added. {AFRESH}")
    if not is_traced(prior_differs) and prior_differs:
        raise ValueError(f"The prior, or a fixed parameter, has changed since the run to resume. {AFRESH}")
    records, twist = _overlaid((blank.records, blank.twist), (old.records, old.twist))
    misfit = resume.is_misfit | prior_differs | (changed >= 0) | (count > rows.count)
    return jax.tree.map(jnp.asarray, old)._replace(records=records, twist=twist), misfit


def _layout(tree: Any, num_leading: int) -> Any:
    return jax.tree.structure(tree), [(x.shape[num_leading:], x.dtype) for x in jax.tree.leaves(tree)]


@quick_jit
def _overlaid(blank: Any, old: Any) -> Any:
    return jax.tree.map(lambda blank, old: jax.lax.dynamic_update_slice(blank, old, (0,) * old.ndim), blank, old)
