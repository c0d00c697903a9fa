"""Draws from a posterior as ArviZ objects."""

import importlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpf.inference.results import Result


def to_arviz(result: Result | str | os.PathLike[str]) -> Any:
    """A result that holds draws, or the folder of `jaxpf cox`, as ArviZ's `DataTree` (`InferenceData` before ArviZ 1).

    It takes the results of `pmmh`, `particle_gibbs` and `fit_rate`, and that of `smc2` as one equally weighted chain.
    The group `posterior` has a variable for each parameter, named by its place in the pytree, as in `noise.scale`.
    For `pmmh`, `sample_stats` has `log_z`. For a folder, the attribute `run` of `posterior` has the text of run.json.
    It needs the extra `jaxpf[arviz]`.
    """
    try:
        arviz = importlib.import_module("arviz")
    except ImportError:
        raise ImportError("to_arviz needs ArviZ. Install it with `pip install arviz`.") from None
    groups, attributes = (_groups(result), {}) if isinstance(result, Result) else _read_folder(Path(result))
    data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    data["posterior"].attrs.update(inference_library="jaxpf", **attributes)
    return data


def _groups(result: Result) -> dict[str, Any]:
    result._require_one("to_arviz")
    samples, statistics = result._draws()
    posterior: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(samples):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if name and not name[0].isdigit() else f"theta.{name}".rstrip(".")
        if name in (*posterior, "chain", "draw"):
            raise ValueError(f"ArviZ would have two things called {name!r}. Rename that parameter.")
        posterior[name] = np.asarray(leaf)
    return {"posterior": posterior} | ({"sample_stats": jax.device_get(statistics)} if statistics else {})


def _read_folder(folder: Path) -> tuple[dict[str, Any], dict[str, str]]:
    if not ((folder / "run.json").is_file() and (folder / "samples.csv").is_file()):
        raise ValueError(f"{folder} holds no finished run of jaxpf cox. Finish an interrupted one with --resume.")
    record = (folder / "run.json").read_text(encoding="utf-8")
    if json.loads(record)["version"] > 2:
        raise ValueError(f"{folder} was written in a newer format. Upgrade jaxpf.")
    with (folder / "samples.csv").open(encoding="utf-8") as file:
        _, _, *names = file.readline().strip().split(",")
        chain, _, *columns = np.loadtxt(file, delimiter=",", ndmin=2).T
    draws = (column.reshape(int(chain[-1]) + 1, -1) for column in columns)
    return {"posterior": dict(zip(names, draws, strict=True))}, {"run": record}
