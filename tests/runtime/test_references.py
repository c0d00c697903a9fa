"""A trace is reused only while nothing that the function can reach has changed. Nothing here is compiled."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial

from jaxpf.runtime.internal.programs import as_data
from jaxpf.runtime.internal.references import References

SCALE = 1.0


def scaled(x):
    return SCALE * x


@dataclasses.dataclass
class Holder:
    scale: float = 1.0
    shared = 1.0

    def method(self, x):
        return self.scale * x

    def __call__(self, x):
        return self.shared * x

    @property
    def from_global(self):
        return SCALE


class Static:
    __call__ = staticmethod(scaled)


class Slotted:
    __slots__ = ("scale",)


def cases(patch, folder):
    """For each way to refer to a number: a function that multiplies by it, and how to make it 3."""
    holder, table, values, array, slotted = Holder(), {"a": [1.0]}, [1.0], np.ones(1), Slotted()
    frame, module, space = (
        pd.DataFrame({"a": [1.0]}),
        types.ModuleType("settings"),
        types.SimpleNamespace(a=jnp.ones(())),
    )
    slotted.scale = module.scale = cell = 1.0
    np.save(folder / "scale.npy", 1.0)
    path, popped = str(folder / "scale.npy"), [3.0, 1.0]

    batched, ufunc = jax.vmap(scaled), np.frompyfunc(scaled, 1, 1)

    def rebind():
        nonlocal cell
        cell = 3.0

    def with_default(x, scale=values):
        return scale[0] * x

    set_global = lambda: patch.setitem(globals(), "SCALE", 3.0)
    return {
        "global": (lambda x: SCALE * x, set_global),
        "global of a helper": (lambda x: scaled(x), set_global),
        "global of an inner function": (lambda x: (lambda: SCALE)() * x, set_global),
        "global under vmap": (lambda x: batched(x[None])[0], set_global),
        "property": (lambda x: holder.from_global * x, set_global),
        "helper itself": (lambda x: scaled(x), lambda: patch.setitem(globals(), "scaled", lambda x: 3 * x)),
        "reloaded": (scaled, lambda: patch.setattr(scaled, "__code__", (lambda x: 3 * x).__code__)),
        "cell": (lambda x: cell * x, rebind),
        "default": (with_default, lambda: values.insert(0, 3.0)),
        "attribute": (holder.method, lambda: setattr(holder, "scale", 3.0)),
        "class attribute": (holder, lambda: patch.setattr(Holder, "shared", 3.0)),
        "method itself": (lambda x: holder.method(x), lambda: patch.setattr(Holder, "method", lambda _, x: 3 * x)),
        "partial": (functools.partial(lambda t, x: t["a"][0] * x, table), lambda: table["a"].insert(0, 3.0)),
        "array in place": (lambda x: (array * x).sum(), lambda: array.fill(3)),
        "JAX array": (lambda x: float(space.a.item()) * x, lambda: setattr(space, "a", jnp.full((), 3.0))),
        "slot": (lambda x: slotted.scale * x, lambda: setattr(slotted, "scale", 3.0)),
        "module": (lambda x: module.scale * x, lambda: setattr(module, "scale", 3.0)),
        "DataFrame": (lambda x: frame.a[0] * x, lambda: frame.update({"a": [3.0]})),
        "file": (lambda x: np.load(path) * x, lambda: np.save(path, 3.0)),
        "ufunc": (lambda x: float(ufunc(1.0)) * x, set_global),
        "static call": (Static(), set_global),
        "its own side effect": (lambda x: popped.pop() * x, lambda: None),
    }


def test_every_change_is_seen(tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        names = list(cases(patch, tmp_path))
    found = {}
    for name in names:
        with pytest.MonkeyPatch.context() as patch:
            fn, change = cases(patch, tmp_path)[name]
            before = float(as_data(fn, 1.0)(1.0))
            change()
            found[name] = before, float(as_data(fn, 1.0)(1.0))
    assert found == dict.fromkeys(names, (1, 3))


def test_the_quick_check_of_a_walk_sees_every_change_too(tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        names = list(cases(patch, tmp_path))
    trusted = []
    for name in names:
        with pytest.MonkeyPatch.context() as patch:
            fn, change = cases(patch, tmp_path)[name]
            references = References(jax.tree.structure(Partial(fn)))
            trusted += [name] * references.are_unchanged()
            fn(jnp.ones(()))
            change()
            assert not references.are_unchanged(), name
    assert {"global", "cell", "attribute", "array in place"} <= set(trusted)


def test_numpy_beside_a_jax_draw_is_understood_but_a_numpy_draw_is_not():
    is_understood = lambda fn: References(jax.tree.structure(Partial(fn))).description is not None
    alias = np
    assert is_understood(lambda key: np.sqrt(2) * jax.random.normal(key))
    assert not is_understood(lambda key: np.random.normal() * jax.random.normal(key))
    assert not is_understood(lambda key: (lambda: alias.random.normal())() * jax.random.normal(key))
    assert not is_understood(lambda key: (np if key else jax).random.normal())


def test_ordinary_functions_are_understood_and_so_are_not_traced_again():
    holder, table = Holder(), np.ones(3)
    fn = lambda x: jax.scipy.stats.norm.logpdf(holder.method(x), jnp.asarray(table).sum(), np.pi) + jax.nn.relu(x)
    describe = lambda: References(jax.tree.structure(Partial(fn))).description
    assert describe() is not None and describe() == describe()
    first, second = (jax.tree.leaves(as_data(fn, 1.0)) for _ in range(2))
    assert first and all(a is b for a, b in zip(first, second, strict=True))


def test_a_change_of_precision_is_seen():
    fn = lambda x: x * jnp.ones(())
    assert as_data(fn, np.float32(1))(np.float32(1)).dtype == jnp.float32
    with jax.enable_x64(True):
        assert as_data(fn, np.float32(1))(np.float32(1)).dtype == jnp.float64
