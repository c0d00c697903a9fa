"""Any method's result as a file with no pickle, and back. docs/reference/formats.md describes the file."""

import contextlib
import dataclasses
import importlib.metadata
import os
import re
import sys
import warnings
import zlib
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.inference.ascent.modules import only, trained_names
from jaxpf.inference.parameters import with_settings_held
from jaxpf.inference.results import Result
from jaxpf.protocols import Params, PyTree
from jaxpf.runtime.system.archive import Advice, damaged, read_archive, write_archive
from jaxpf.runtime.system.files import locked
from jaxpf.runtime.trees import arranged_like, is_traced, key_bits, leaves_by_name

PathLike = str | os.PathLike[str]
Arrays = dict[str, Any]
Node = Any
"""A value of JSON."""

FORMAT, VERSION = "jaxpf result", 1
ADVICE = Advice(other_kind="Give a file that jaxpf.save or save_chains wrote.", damaged="Restore a copy.")
# Any other class of ours is named by its path, as in a pickle.
SHORT_NAMES = {
    "pmmh": "inference.metropolis.PMMHResult",
    "pmmh_state": "inference.mcmc.metropolis_kernel.ChainState",
    "walk": "inference.mcmc.proposals.RandomWalk",
    "mixture": "inference.mcmc.proposals.Mixture",
    "students": "inference.mcmc.students.Students",
    "anchors": "inference.mcmc.proposals.Anchors",
    "auxiliary": "inference.mcmc.correlated.Auxiliary",
    "twist": "twisting.twisted.Twist",
    "tilt": "twisting.twisted.Tilt",
    "proposal": "twisting.twisted.Proposal",
    "gibbs": "inference.gibbs.GibbsResult",
    "gibbs_state": "inference.gibbs.GibbsState",
    "conditional": "inference.conditional.ConditionalResult",
}


def save(path: PathLike, result: Result) -> None:
    """Writes the result of any method of inference, with all that it needs to go on. Later releases open the file.

    It is an .npz archive with no pickle. It replaces any earlier file only once it is whole.
    """
    _write(Path(path), result, None)


def load(path: PathLike, *, like: Params = None) -> Any:
    """The result that `save` wrote, or that a `checkpoint` holds, in NumPy arrays. Pass it as `resume` to go on.

    Args:
        path: The file.
        like: Parameters of a class of your own, such as a named tuple, come back as dicts, which `resume` accepts.
            Pass the run's `initial` here to have them in that class again.
    """
    result = _read(Path(path))[1]
    if like is None:
        return result
    # A fit's `params` have all the leaves, and its trace and state only those that it trained.
    like = with_settings_held(like)
    fewest, most = trained_names(like), leaves_by_name(like).keys()
    is_like = lambda node: bool(names := leaves_by_name(node).keys()) and fewest <= names <= most
    if not any(map(is_like, jax.tree.leaves(vars(result), is_leaf=is_like))):
        raise ValueError(f"{path} has no parameters {sorted(most)}. Pass the run's own initial.")
    arranged = lambda x: arranged_like(x, only(like, leaves_by_name(x))) if is_like(x) else x
    return dataclasses.replace(result, **jax.tree.map(arranged, vars(result), is_leaf=is_like))


@dataclasses.dataclass
class Checkpoint:
    """A saved result that one run holds and keeps up to date, with checksums of the options of its `call`."""

    path: Path
    call: dict[str, str]
    has_saved: bool = False

    @classmethod
    @contextlib.contextmanager
    def held(cls, path: PathLike, options: dict[str, PyTree], resume: PyTree) -> Iterator["Checkpoint"]:
        if not isinstance(path, str | os.PathLike) or (file := Path(path).resolve()).is_dir():
            raise ValueError(f'checkpoint is {path!r}; it must be the path of a file, such as "run.npz".')
        with locked(file.parent, file.name, "checkpoint"):
            yield cls(file, _checksums(options | _resuming(resume)))

    def load(self) -> Any:
        """The result so far, if there is one."""
        if not self.path.exists():
            return None
        (header, result), self.has_saved = _read(self.path), True
        if self.call["resume"] == _checksums(_resuming(result))["resume"]:
            return None  # The call goes on from this very result.
        if (before := header.get("call") or {}) != (call := self.call):
            name = next(name for name in (*call, *before) if before.get(name) != call.get(name))
            raise ValueError(
                f"{self.path} is {f'the checkpoint of a call with another {name}' if before else 'no checkpoint'}. "
                "Choose another checkpoint. To go on from this file all the same, pass resume=jaxpf.load(path)."
            )
        return result

    def save(self, result: Result) -> None:
        """A disk that fills up is no reason to lose the run in memory. One that never worked is said at once."""
        try:
            _write(self.path, result, self.call)
        except OSError as error:
            problem = f"Cannot write {self.path}: {error.strerror or error}."
            if not self.has_saved:
                raise OSError(error.errno, f"{problem} Mend that, or choose another checkpoint.") from None
            warnings.warn(f"{problem} It keeps an earlier state, and the run goes on.", RuntimeWarning, stacklevel=2)
        self.has_saved = True


def _resuming(resume: PyTree) -> dict[str, PyTree]:
    """What a call goes on from, in a form that is the same once it has been saved and loaded."""
    state = resume.state if isinstance(resume, Result) else resume
    return {"resume": (isinstance(resume, Result), leaves_by_name(state))}


def _checksums(options: dict[str, PyTree]) -> dict[str, str]:
    """Of each option, whatever the addresses of its functions."""
    flat = lambda tree: repr((jax.tree.structure(tree), list(map(_rounded, jax.tree.leaves(tree)))))
    return {name: f"{zlib.crc32(re.sub(' at 0x[0-9a-f]+', '', flat(x)).encode()):08x}" for name, x in options.items()}


def encode(node: PyTree, name: str, arrays: Arrays) -> Node:
    """The structure as JSON. The arrays go into `arrays`, under names that begin with `name`."""
    if node is None:
        return None
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        return _encode_array(node, name, arrays)
    if type(node) in (bool, int, float, str):
        return {"kind": "value", "value": node}
    if isinstance(node, datetime):
        return {"kind": "datetime", "value": node.isoformat()}
    if type(node) in (list, tuple):
        return {"kind": type(node).__name__, "parts": [encode(x, f"{name}.{k}", arrays) for k, x in enumerate(node)]}
    kind, path = "dict", f"{type(node).__module__}.{type(node).__qualname__}"
    if type(node) is dict and all(type(label) in (int, str) for label in node):
        children = node
    elif _is_ours(type(node)):
        children = vars(node) if dataclasses.is_dataclass(node) else node._asdict()
        # A field that is left at None is left out, so that an older reader need not know it.
        children = {label: x for label, x in children.items() if x is not None or not _is_optional(type(node), label)}
        kind = next((short for short, long in SHORT_NAMES.items() if path == f"jaxpf.{long}"), path)
    elif jax.tree_util.all_leaves([node]):
        raise TypeError(f"{name} is a {type(node).__name__}, which cannot be saved.")
    else:
        found = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
        children = {jax.tree_util.keystr(keys, simple=True): x for keys, x in found}
    return {"kind": kind, "parts": [(label, encode(x, f"{name}.{label}", arrays)) for label, x in children.items()]}


def decode(node: Node, arrays: Arrays) -> PyTree:
    if node is None or isinstance(node, str):
        return node and arrays[node]
    match node["kind"]:
        case "value":
            return node["value"]
        case "datetime":
            return datetime.fromisoformat(node["value"])
        case "keys":
            return jax.random.wrap_key_data(arrays[node["array"]], impl=node["type"])
        case "bits":
            return arrays[node["array"]].view(jnp.dtype(node["type"]))
        case "list" | "tuple":
            return (list if node["kind"] == "list" else tuple)(decode(part, arrays) for part in node["parts"])
    parts = {label: decode(part, arrays) for label, part in node["parts"]}
    if (kind := node["kind"]) == "dict":
        return parts
    # Only a record that is already imported can be named, and none of its code is run.
    module, _, name = (f"jaxpf.{SHORT_NAMES[kind]}" if kind in SHORT_NAMES else kind).rpartition(".")
    if not _is_ours(cls := getattr(sys.modules.get(module), name, None)):
        raise ValueError(f"it names {kind}, which this jaxpf does not have")
    if not dataclasses.is_dataclass(cls):
        return cls(**parts)  # type: ignore[misc]
    vars(record := object.__new__(cls)).update(parts)  # type: ignore[arg-type]
    return record


def _write(path: Path, result: Result, call: dict[str, str] | None) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}; call save(path, result) with that of pmmh, fit or such.")
    if is_traced(result):
        raise TypeError("save needs concrete values. Return the result from your jit or vmap, and save it then.")
    arrays: Arrays = {}
    header = {"jaxpf": importlib.metadata.version("jaxpf"), "call": call, "result": encode(result, "result", arrays)}
    path.parent.mkdir(parents=True, exist_ok=True)
    write_archive(path, FORMAT, VERSION, header, arrays)


def _read(path: Path) -> tuple[dict[str, Node], Result]:
    header, arrays = read_archive(path, {FORMAT: VERSION, "jaxpf chains": 1}, ADVICE)
    try:
        return header, decode(header["result"], arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error, ADVICE) from None


def _encode_array(x: Any, name: str, arrays: Arrays) -> Node:
    # Two paths may read alike, as those of {"a.b": x} and {"a": {"b": y}} do.
    while name in arrays:
        name += "_"
    if (bits := key_bits(x)) is not x:
        arrays[name] = np.asarray(bits)
        return {"kind": "keys", "array": name, "type": str(jax.random.key_impl(x))}
    # NumPy's files do not know types such as bfloat16.
    is_known = x.dtype.isbuiltin != 2
    arrays[name] = np.asarray(x) if is_known else np.asarray(x).view(f"u{x.dtype.itemsize}")
    return name if is_known else {"kind": "bits", "array": name, "type": x.dtype.name}


def _is_ours(cls: Any) -> bool:
    """Whether `cls` is a result or a state, or one of the package's own records."""
    is_record = isinstance(cls, type) and (dataclasses.is_dataclass(cls) or hasattr(cls, "_fields"))
    return is_record and (
        cls.__module__.startswith("jaxpf.") or issubclass(cls, Result) or "witness" in getattr(cls, "_fields", ())
    )


def _is_optional(cls: type, name: str) -> bool:
    defaults = getattr(cls, "_field_defaults", None)
    return (getattr(cls, name, ...) if defaults is None else defaults.get(name, ...)) is None


def _rounded(leaf: Any) -> object:
    """Real numbers lose their last bits, which another machine may round differently."""
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic | float):
        return leaf
    x = np.asarray(key_bits(leaf))
    return zlib.crc32((x if x.dtype.kind in "biu" else (x.astype(np.float32).view(np.int32) + 512) >> 10).tobytes())
