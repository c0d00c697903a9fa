"""The result of `pmmh` or `particle_gibbs` as a file, and back. docs/reference/formats.md describes the file."""

import dataclasses
import importlib.metadata
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpf.inference.conditional import ConditionalResult
from jaxpf.inference.gibbs import GibbsResult
from jaxpf.inference.mcmc.adaptation import RandomWalk
from jaxpf.inference.mcmc.anchors import Anchors
from jaxpf.inference.mcmc.correlated import Auxiliary
from jaxpf.inference.mcmc.gibbs_kernel import GibbsState
from jaxpf.inference.mcmc.metropolis_kernel import ChainState
from jaxpf.inference.mcmc.mixture import Mixture
from jaxpf.inference.mcmc.students import Students
from jaxpf.inference.metropolis import PMMHResult
from jaxpf.inference.parameters import as_real_parameters
from jaxpf.io.checkpoint import Advice, damaged, read_checkpoint, write_checkpoint
from jaxpf.runtime.staging import is_traced
from jaxpf.runtime.trees import arranged_like, leaves_by_name
from jaxpf.twisting.twisted import Proposal, Tilt, Twist

FORMAT, VERSION = "jaxpf chains", 1
ADVICE = Advice(other_kind="Give a file that save_chains wrote.", damaged="Restore a copy.")
# These names and the classes' fields are the format. A change to one needs a new version, and a migration.
RECORDS: dict[str, Any] = {
    "pmmh": PMMHResult,
    "pmmh_state": ChainState,
    "walk": RandomWalk,
    "mixture": Mixture,
    "students": Students,
    "anchors": Anchors,
    "auxiliary": Auxiliary,
    "twist": Twist,
    "tilt": Tilt,
    "proposal": Proposal,
    "gibbs": GibbsResult,
    "gibbs_state": GibbsState,
    "conditional": ConditionalResult,
}
_NAMES = {cls: name for name, cls in RECORDS.items()}


def save_chains(path: str | os.PathLike[str], result: PMMHResult | GibbsResult) -> None:
    """Writes a result with all its draws, and all that its chains need to go on. Later releases open the file.

    It is an .npz archive with no pickle. It replaces any earlier file only once it is whole.
    """
    if not isinstance(result, PMMHResult | GibbsResult):
        raise TypeError(f"result is a {type(result).__name__}; call save_chains(path, result) with that of a chain.")
    if is_traced(result):
        raise TypeError("save_chains needs concrete values. Return the result from your jit or vmap, and save it then.")
    arrays: dict[str, Any] = {}
    header = {"jaxpf": importlib.metadata.version("jaxpf"), "result": encode(result, "result", arrays)}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write_checkpoint(Path(path), FORMAT, VERSION, header, arrays)


def load_chains(path: str | os.PathLike[str], *, like: Any = None) -> Any:
    """The result that `save_chains` wrote, in NumPy arrays. Pass it as `resume` to go on.

    Args:
        path: The file.
        like: Parameters of a class of your own, such as a named tuple, come back as dicts, which `resume` accepts.
            Pass the run's `initial` here to have `samples` in that class again.
    """
    header, arrays = read_checkpoint(Path(path), FORMAT, VERSION, ADVICE)
    try:
        result = decode(header["result"], arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(Path(path), error, ADVICE) from None
    if like is None:
        return result
    found, wanted = (sorted(leaves_by_name(tree)) for tree in (result.samples, as_real_parameters(like)))
    if found != wanted:
        raise ValueError(f"{path} has the parameters {found}, and like has {wanted}. Pass the run's own initial.")
    return dataclasses.replace(result, samples=arranged_like(result.samples, as_real_parameters(like)))


def encode(node: Any, name: str, arrays: dict[str, Any]) -> Any:
    """A pytree's structure as JSON. Its leaves go into `arrays`, under names that begin with `name`."""
    if node is None:
        return None
    if jax.tree_util.all_leaves([node]):
        if jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key):
            raise TypeError(f"{name} holds PRNG keys, which cannot be saved. Hold them as jax.random.key_data.")
        # Two paths may read alike, as those of {"a.b": x} and {"a": {"b": y}} do.
        while name in arrays:
            name += "_"
        arrays[name] = np.asarray(node)
        return name
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    labels = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    parts = [encode(x, f"{name}.{label}", arrays) for label, (_, x) in zip(labels, children, strict=True)]
    if type(node) in (list, tuple):
        return {"kind": type(node).__name__, "parts": parts}
    if type(node) is dict and all(isinstance(label, int) for label in node):
        labels = sorted(node)
    return {"kind": _NAMES.get(type(node), "dict"), "parts": list(zip(labels, parts, strict=True))}


def decode(node: Any, arrays: dict[str, Any]) -> Any:
    if node is None or isinstance(node, str):
        return node and arrays[node]
    if node["kind"] in ("list", "tuple"):
        return (list if node["kind"] == "list" else tuple)(decode(part, arrays) for part in node["parts"])
    parts = {label: decode(part, arrays) for label, part in node["parts"]}
    return parts if node["kind"] == "dict" else RECORDS[node["kind"]](**parts)
