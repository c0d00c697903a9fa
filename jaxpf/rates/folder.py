"""A fit that is kept in a folder. Whatever can be refused is refused before anything in the folder changes."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxpf.rates import stored
from jaxpf.rates.outputs import OUTPUTS, write_outputs
from jaxpf.rates.request import Request
from jaxpf.rates.result import RateFit
from jaxpf.rates.sampling import sample
from jaxpf.runtime.system.files import locked

REPLACEMENT = ".replacement"


def fit_in_folder(
    request: Request, folder: Path, resume: bool, overwrite: bool, suffix: str, labels: Mapping[str, Any]
) -> RateFit:
    if not folder.exists():
        _ = request.data  # A file that cannot be read leaves no empty folder behind.
    with locked(folder):
        # A run that replaces another is written beside it, and takes its place only when it is whole.
        pending = folder / REPLACEMENT
        replacing = (pending / stored.CHECKPOINT).exists() if resume else bool(_holds(folder))
        place = pending if replacing else folder
        resuming = resume and (place / stored.CHECKPOINT).exists()
        if not resuming and not overwrite:
            _check_empty(folder, resume)
        if resume and not resuming:
            request.say(f"There is no checkpoint in {folder}, so the run starts from the beginning.")
        run = request.announced(request.resume(stored.load(place)) if resuming else request.start())
        if replacing:
            request.say(f"The earlier run stays in {folder} until this one is finished.")
        try:
            if not resuming:
                shutil.rmtree(pending, ignore_errors=True)
                place.mkdir(exist_ok=True)
            result = sample(run, request, lambda fit: stored.save(fit.state, place), "Go on with --resume.")
            write_outputs(result, place, suffix, labels)
            if replacing:
                _take_over(pending, folder)
        except OSError as error:
            raise OSError(f"Cannot write in {folder}: {error.strerror or error}. Mend that, then --resume.") from None
    return result


def _holds(folder: Path) -> list[str]:
    return [name for name in (stored.CHECKPOINT, *OUTPUTS) if (folder / name).exists()]


def _check_empty(folder: Path, resume: bool) -> None:
    found = _holds(folder)
    if found and resume:
        raise ValueError(f"{folder} holds {found[0]} but no checkpoint to resume. Use --overwrite, or another --out.")
    if found:
        go_on = "--resume to go on with it, " * (stored.CHECKPOINT in found)
        raise ValueError(f"{folder} already holds a run ({found[0]}). Use {go_on}--overwrite, or another --out.")


def _take_over(pending: Path, folder: Path) -> None:
    """Moves a finished run over the old one. If this is cut short, `--resume` finds the checkpoint and ends it."""
    for name in OUTPUTS:
        (folder / name).unlink(missing_ok=True)
    # run.json is the first of the outputs, and marks a folder as complete.
    for name in (*reversed(OUTPUTS[1:]), stored.CHECKPOINT, OUTPUTS[0]):
        if (pending / name).exists():
            (pending / name).replace(folder / name)
    shutil.rmtree(pending)
