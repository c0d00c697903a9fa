"""Named arrays and a JSON header in one .npz file, which is checksummed and replaced atomically."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.format import read_array, write_array
from numpy.typing import NDArray

from jaxpf.runtime.system.files import replacing

_HEADER = "header.json"


class Advice(NamedTuple):
    """What to do about a file of another kind, and about a damaged one."""

    other_kind: str
    damaged: str


def write_archive(
    path: Path, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]
) -> None:
    # The list of arrays shows up one that a damaged zip directory has lost.
    fields = {"format": kind, "version": version, **header, "arrays": list(arrays)}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, json.dumps(fields, indent=2))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(
    path: Path, versions: Mapping[str, int], advice: Advice
) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The header and the arrays. A ValueError if the file is damaged, or in no format that `versions` reaches."""
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            if part := archive.testzip():
                raise zipfile.BadZipFile(f"{part} fails its checksum")
            header = json.loads(archive.read(_HEADER))
            if header["version"] <= (version := versions.get(header["format"], 0)):
                read = lambda name: read_array(archive.open(f"{name}.npy"), allow_pickle=False)
                return header, {name: read(name) for name in header["arrays"]}
        except MemoryError:
            raise
        except Exception as error:  # zipfile, json and NumPy each fail in many ways on a damaged file.
            raise damaged(path, error, advice) from None
    if not version:
        raise ValueError(f"{path} is not a {next(iter(versions))} file. {advice.other_kind}")
    raise ValueError(
        f"{path} has format version {header['version']}, newer than the {version} that this jaxpf reads. Upgrade jaxpf."
    )


def damaged(path: Path, cause: Exception, advice: Advice) -> ValueError:
    detail = ascii(str(cause)[:80])[1:-1]
    return ValueError(f"{path} is damaged ({detail}). {advice.damaged}")
