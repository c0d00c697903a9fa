"""`save` and `load`, under the names that they have for chains."""

from typing import Any

from jaxpf.inference.results import Result
from jaxpf.inference.storage import PathLike, load, save
from jaxpf.protocols import Params


def save_chains(path: PathLike, result: Result) -> None:
    """The same as `jaxpf.save`."""
    save(path, result)


def load_chains(path: PathLike, *, like: Params = None) -> Any:
    """The same as `jaxpf.load`."""
    return load(path, like=like)
