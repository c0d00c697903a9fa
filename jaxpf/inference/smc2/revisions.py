"""Going back to an earlier population when an observation is revised, as surveillance counts are.

A run keeps its populations at a few of the last rows, about 1, 2, 4, … from the end. A revision then costs under
four times the rows from there on, and the populations that one run keeps serve the next.
"""

import warnings

from jaxpf.inference.smc2.state import Population


def rows_to_keep(count: int, revisable: int) -> list[int]:
    """In order, the numbers of rows after which a run of `count` keeps its population."""
    strides = [1 << k for k in range((revisable - 1).bit_length() + 1)] if revisable else []
    # Round numbers stay wanted as the run grows.
    return sorted(rows for rows in {(count - stride) // stride * stride for stride in strides} if rows > 0)


def keeping(earlier: tuple[Population, ...], now: Population, wanted: list[int]) -> tuple[Population, ...]:
    """Of these populations, those that have taken a `wanted` number of rows."""
    by_rows = {int(population.done): population for population in earlier}
    # While N is being raised, the rows are taken for a second time.
    if int(now.done) > int(now.num_kept):
        by_rows[int(now.done)] = now
    return tuple(by_rows[rows] for rows in wanted if rows in by_rows)


def before_revision(
    earlier: tuple[Population, ...], revised: int, taken: int, revisable: int
) -> tuple[Population, ...]:
    """Those of the `earlier` populations that have not seen the row `revised`."""
    unspoilt = tuple(population for population in earlier if int(population.done) <= revised)
    if not unspoilt and taken > 2 * revisable:
        warnings.warn(
            f"Row {revised} of {taken} has changed, and the run kept no population from before it, so it starts "
            "again. Raise revisable to go back further.",
            RuntimeWarning,
            stacklevel=2,
        )
    return unspoilt
