"""A user's function is traced once in every call, and so is seen as it is now. Nothing else is traced again."""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial

import jaxpf
from jaxpf import models
from jaxpf.runtime.devices import map_on_devices
from jaxpf.runtime.entry import call_compiled
from jaxpf.runtime.internal import as_data, hoisted, programs
from jaxpf.runtime.trees import as_pytree
from tests.compiles import no_compilation

KEY = jax.random.key(0)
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


class Decorated:
    __call__ = functools.partialmethod(lambda self, x: SCALE * x)


class Record(NamedTuple):
    def __call__(self, x):
        return SCALE * x


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Module:
    scale: float = 1.0
    activation: Callable | None = None

    def __call__(self, x, *others):
        return self.scale * (x if self.activation is None else self.activation(x))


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

    exec("class Config: scale = 1.0", scope := {})
    config, text, plain, activated = scope["Config"], folder / "scale.txt", Module(), Module(activation=abs)
    text.write_text("x=1")
    read = lambda: np.fromregex(text, r"x=(\S+)", [("x", float)])["x"][0]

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
        "class from exec": (lambda x: config.scale * x, lambda: setattr(config, "scale", 3.0)),
        "decorated call": (Decorated(), set_global),
        "named tuple": (Record(), set_global),
        "text file": (lambda x: read() * x, lambda: text.write_text("x=3")),
        "passing for ours": (functools.wraps(jaxpf.replicate)(lambda x: SCALE * x), set_global),
        "module in place": (as_pytree(plain), lambda: setattr(plain, "scale", 3.0)),
        "module with a function": (as_pytree(activated), lambda: setattr(activated, "scale", 3.0)),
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


@pytest.fixture
def traces(monkeypatch):
    """Grows by one for each function that is traced into a program."""
    seen, trace = [], programs.trace
    monkeypatch.setattr(programs, "trace", lambda *arguments: seen.append(None) or trace(*arguments))
    return seen


@pytest.mark.parametrize("activation", [None, abs])
def test_a_model_sees_its_module_change_in_place(activation):
    build = lambda move: models.state_space(
        np.zeros(2), initial=lambda key, u: 1.0, transition=move, log_observation=lambda x, y, u: x, noise_shape=()
    )
    log_z = lambda model: jaxpf.particle_filter(KEY, model, 1, resampler="multinomial").log_z
    model = build(move := Module(1.0, activation))
    before = log_z(model)
    move.scale = 3.0
    chex.assert_trees_all_close(log_z(model) - 1, 3 * (before - 1), rtol=1e-5)


def test_a_filter_calls_each_of_a_users_functions_once():
    calls = []
    counted = lambda name, fn: lambda *arguments: calls.append(name) or fn(*arguments)
    functions = {
        "initial": lambda key, u: jax.random.normal(key),
        "transition": lambda noise, x, u: x + noise,
        "log_observation": lambda x, y, u: -((x - y) ** 2),
    }
    model = models.state_space(np.zeros(2), noise_shape=(), **{k: counted(k, fn) for k, fn in functions.items()})
    for _ in range(2):
        jax.eval_shape(lambda: jaxpf.particle_filter(KEY, model, 1, resampler="multinomial"))
    assert calls == [*functions] * 2


@pytest.mark.parametrize(
    "build",
    [
        lambda a: models.stochastic_volatility(np.ones(3), mu=0, rho=0.5, sigma=a),
        lambda a: models.local_level(
            np.ones(3), observation_variance=a, level_variance=1, initial_mean=0, initial_variance=1
        ),
        lambda a: models.cox([0.5, 0.7], sigma=a, alpha=1, beta=1, window=(0, 2)),
        lambda a: models.ou_box(0.5, sigma=a),
    ],
    ids=["volatility", "level", "cox", "ou"],
)
def test_a_built_in_model_is_not_traced_again(build, traces):
    run = lambda model: jax.eval_shape(lambda: jaxpf.particle_filter(KEY, model, 1, resampler="multinomial"))
    first, second = build(1.0), build(2.0)
    run(first)
    traces.clear()
    run(second)
    assert not traces


class Point(NamedTuple):
    x: float


@pytest.mark.parametrize("convert", [as_data, hoisted])
def test_a_program_is_not_traced_again(convert, traces):
    table = jnp.arange(3.0)
    program = convert(lambda point: table.sum() * point.x, Point(jnp.ones(())))
    run = lambda: (call_compiled(program, Point(table[2])), map_on_devices(program, Point(table)))
    run()
    traces.clear()
    chex.assert_trees_all_equal(run(), (6, 3 * table))
    assert not traces


def test_a_users_rule_costs_no_compile_where_nothing_is_differentiated():
    def run():
        fn = jax.custom_vjp(jnp.floor)
        fn.defvjp(lambda x: (fn(x), None), lambda _, cotangent: (cotangent,))
        return call_compiled(Partial(lambda x: fn(x)), 2.5), map_on_devices(fn, np.float32([1.5]))

    run()
    with no_compilation():
        found = run()
    chex.assert_trees_all_equal(found, (2, np.float32([1])))


def test_hoisting_drops_the_arrays_that_only_work_done_once_needs():
    def program(data):
        return hoisted(lambda x: (jnp.cos(data * x), x * jnp.sum(data))[1], np.float32(1))

    short, long = program(jnp.ones(5)), program(jnp.ones(9))
    assert short.func is long.func and (short(np.float32(2)), long(np.float32(2))) == (10, 18)


def test_a_change_of_precision_is_seen():
    fn = lambda x: x * jnp.ones(())
    assert as_data(fn, np.float32(1))(np.float32(1)).dtype == jnp.float32
    with jax.enable_x64(True):
        assert as_data(fn, np.float32(1))(np.float32(1)).dtype == jnp.float64
