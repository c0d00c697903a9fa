"""Compiled code does not pile up."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.inference.eager import call_once
from jaxpf.runtime.devices import map_on_devices
from jaxpf.runtime.entry import call_compiled
from jaxpf.runtime.internal import budget, forget_programs
from tests.compiles import no_compilation


def num_alive():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


@pytest.mark.parametrize("call", [lambda fn, x: call_compiled(jax.tree_util.Partial(fn), x), map_on_devices, call_once])
def test_any_number_of_programs_stay_within_the_budget(call, monkeypatch):
    monkeypatch.setattr(budget, "MAX_OPERATIONS", 5 * budget.OVERHEAD)
    own, x, alive = jax.jit(jnp.cos), np.full(2, 1.1, np.float32), []
    own(x)
    forget_programs()
    for power in range(2, 22):
        np.testing.assert_allclose(call(lambda x, power=power: x**power, x), x**power, rtol=1e-5)
        alive.append(num_alive())
    assert max(alive) - alive[0] < 5
    with no_compilation():
        own(x)
