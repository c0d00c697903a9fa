"""Progress bars."""

from typing import Any

import jax


def progress_bar(total: float, description: str, shown: bool = True, **options: Any) -> Any:
    """A tqdm bar on standard error, if that is a terminal and this is the first process of its job."""
    from tqdm import tqdm

    is_shown = shown and jax.process_index() == 0
    return tqdm(total=total, desc=description, disable=None if is_shown else True, leave=False, **options)
