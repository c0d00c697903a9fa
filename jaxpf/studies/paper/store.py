"""Finished cells on disk, one .npz file each. docs/reference/formats.md describes the format."""

import dataclasses
import importlib.metadata
import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxpf.randomness.noise import STREAM_VERSION
from jaxpf.runtime.system.files import replacing
from jaxpf.studies.paper.study import Arrays, Cell, Study

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Store:
    """The cells of one study, in one folder."""

    folder: Path
    study: Study

    def path(self, cell: Cell) -> Path:
        return self.folder / f"{cell.name}.npz"

    def save(self, cell: Cell, arrays: Arrays) -> None:
        versions = {name: importlib.metadata.version(name) for name in ("jaxpf", "jax", "jaxlib", "numpy")}
        metadata = {
            "format_version": FORMAT_VERSION,
            "versions": versions | {"stream": STREAM_VERSION},
            "seed": self.study.seed,
            "settings": self.study.settings(cell),
        }
        self.folder.mkdir(exist_ok=True)
        contents: dict[str, Any] = {"metadata": json.dumps(metadata), **arrays}
        with replacing(self.path(cell)) as file:
            np.savez_compressed(file, **contents)

    def load(self, cell: Cell) -> Arrays:
        return _read(self.path(cell))[1]

    def check(self, cells: list[Cell], resume: bool) -> None:
        """Raises unless every saved cell is one of `cells`, made with this study's settings, and may be reused."""
        saved = sorted(self.folder.glob("[!.]*.npz"))
        if saved and not resume:
            raise ValueError(
                f"{self.folder} holds cells of an earlier run. Add --resume to go on with it, or choose another --out."
            )
        known = {self.path(cell): cell for cell in cells}
        for path in saved:
            found = _read(path)[0]
            wanted = self.study.settings(known[path]) if path in known else {"preset": self.study.preset.name}
            for name, value in ({"seed": self.study.seed} | wanted).items():
                if found.get(name) != value:
                    change = "other events" if name == "events" else f"{name} {found.get(name)}, not {value}"
                    raise ValueError(
                        f"{path} was made with {change}. Resume with the earlier run's options, "
                        "or choose another --out."
                    )


def _read(path: Path) -> tuple[dict[str, Any], Arrays]:
    """A cell's seed and settings, and its arrays."""
    contents = io.BytesIO(path.read_bytes())
    try:
        with np.lib.npyio.NpzFile(contents) as archive:
            arrays = dict(archive)
        metadata = json.loads(str(arrays.pop("metadata")))
        if (version := metadata["format_version"]) == FORMAT_VERSION:
            return {"seed": metadata["seed"], **metadata["settings"]}, arrays
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise ValueError(f"{path} is damaged, or is not a cell. Remove it, and --resume computes it again.") from None
    raise ValueError(
        f"{path} has format version {version}, and this jaxpf reads version {FORMAT_VERSION}. "
        "Upgrade jaxpf, or choose another --out."
    )
