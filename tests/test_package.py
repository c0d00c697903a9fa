"""The layout that the package promises."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the ground up. A room imports from its own layer and from those below it.
LAYERS = [
    ["runtime", "protocols"],
    ["randomness"],
    ["model", "history", "mesh", "means", "panels", "units", "resampling", "distributions", "exact"],
    ["engine"],
    ["filter", "replicates"],
    ["models", "smoothing", "twisting", "limit", "online", "variance"],
    ["inference"],
    ["io", "plots"],
    ["rates", "studies"],
    ["cli"],
    ["__init__", "__main__", "_old_paths", "_old_models"],
]
HEIGHT = {room: height for height, rooms in enumerate(LAYERS) for room in rooms}


def imported(source):
    """The dotted name of everything that `source` imports from the package, without the package's own."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (f"{prefix}{alias.name}".partition(".") for alias in node.names)
            yield from (rest for package, _, rest in names if package == "jaxpf")


def upward(room, source):
    # A name that is no room comes from the package's own top, which is above everything.
    return [name for name in imported(source) if HEIGHT.get(name.split(".")[0], len(LAYERS)) > HEIGHT[room]]


def sources():
    package = ROOT / "jaxpf"
    return {path.relative_to(package).with_suffix(""): path.read_text() for path in package.rglob("*.py")}


def test_every_room_has_a_layer():
    assert {path.parts[0] for path in sources()} == set(HEIGHT)


def test_imports_point_down():
    assert {str(path): names for path, text in sources().items() if (names := upward(path.parts[0], text))} == {}


@pytest.mark.parametrize(
    "line",
    [
        "import jaxpf",
        "import jaxpf.filter",
        "from jaxpf import filter",
        "from jaxpf import pmmh",
        "from jaxpf.io import x",
    ],
)
def test_an_import_that_points_up_is_seen_in_any_form(line):
    assert upward("engine", f"def late():\n    {line}")


def leans_on_jax(source):
    """The private modules of JAX that `source` imports, and the parts of a trace that it reads."""
    private = r"jax\.(_src|extend|interpreters|core(?!\.Tracer))\b|jaxpf\.runtime\.internal\.\w+\.|jaxlib"
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names |= {prefix + alias.name for alias in node.names if re.match(private, prefix + alias.name)}
        elif isinstance(node, ast.Attribute):
            is_private = re.match(private, name := ast.unparse(node)) and name != "jax.core"
            names |= (
                {name} if is_private or node.attr in ("make_jaxpr", "jaxpr", "eqns", "aval", "primitive") else set()
            )
    return names


def test_only_one_folder_touches_jaxprs_and_private_names():
    outside = {str(path): text for path, text in sources().items() if path.parts[:2] != ("runtime", "internal")}
    assert {path: names for path, text in outside.items() if (names := leans_on_jax(text))} == {}


@pytest.mark.parametrize(
    "line",
    [
        "from jax._src import core",
        "from jax import extend",
        "import jax.interpreters.ad",
        "jax.core.eval_jaxpr(x)",
        "fn.func.jaxpr",
        "from jaxpf.runtime.internal.programs import Program",
    ],
)
def test_a_use_of_jaxs_insides_is_seen_in_any_form(line):
    assert leans_on_jax(line)


def test_the_plain_step_knows_no_derivatives_and_one_module_attaches_them():
    uses = {path.as_posix(): list(imported(text)) for path, text in sources().items()}
    users = lambda prefix: {path for path, names in uses.items() if any(name.startswith(prefix) for name in names)}
    assert users("engine.step") - {"engine/blocks"} == {"engine/gradients/attach"}
    assert users("engine.gradients.estimators") == {"engine/gradients/attach"}
    derivatives = "engine.gradients", "runtime.internal.differentiate_as", "runtime.tangents"
    assert not {"engine/step", "engine/blocks"} & users(derivatives)


def test_importing_changes_no_setting_starts_no_backend_and_loads_nothing_heavy():
    code = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jaxpf
assert before == ({name: jax.config.values[name] for name in before[0]}, dict(os.environ))
assert not {"pandas", "matplotlib", "tqdm", "arviz_stats", "ott"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", code], check=True)
