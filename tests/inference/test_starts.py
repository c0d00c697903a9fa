from typing import NamedTuple

import chex
import jax
import numpy as np
import pandas as pd
import pytest

from jaxpf.inference.parameters import Space
from jaxpf.inference.starts import free_starts

KEY, COLUMN = jax.random.key(0), np.float32([1, 2, 3])


class Layers(NamedTuple):
    weights: list


def parsed(starts, initial, constraints=None):
    return free_starts(KEY, starts, None, initial, ("num_starts", 1), Space.of(initial, constraints)[0])


@pytest.mark.parametrize("wrap", [Layers, lambda x: {"weights": x}, list])
def test_a_list_that_initial_has_too_is_no_column(wrap):
    chex.assert_trees_all_equal(parsed(wrap([COLUMN, -COLUMN]), wrap([0.0, 1.0])), wrap([COLUMN, -COLUMN]))


def test_a_fixed_value_that_the_starts_contradict_is_warned_of():
    with pytest.warns(RuntimeWarning, match="'b' is \"fixed\" at its value in initial"):
        found = parsed(pd.DataFrame({"a": COLUMN, "b": COLUMN}), {"a": 1.0, "b": 1.0}, {"a": "positive", "b": "fixed"})
    chex.assert_trees_all_close(found, {"a": np.log(COLUMN)})
