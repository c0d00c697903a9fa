import dataclasses
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from jaxpf.inference.storage import ADVICE
from jaxpf.io.events import Events, Periods, read_events
from jaxpf.rates import folder as folders
from jaxpf.rates import request
from jaxpf.rates import run as runs
from jaxpf.rates.data import Data
from jaxpf.rates.posterior import Posterior
from jaxpf.runtime.system.archive import read_archive, write_archive
from tests.cli.cox_runs import EVENTS, SMALL, STORED, contents, cox, refusal, table

pytestmark = pytest.mark.unoptimised
# The command, saving as often as its cost allows, with a limit on the size of files in place of a full disk.
LAUNCHER = """
import resource, sys
from jaxpf.cli import main
from jaxpf.inference import driver
driver.SECONDS_BETWEEN_SAVES = driver.WAIT_PER_SAVING_TIME = 0
if limit := int(sys.argv[1]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
sys.exit(main(sys.argv[2:]))
"""


def checkpoint(folder):
    return read_archive(folder / runs.CHECKPOINT, {runs.FORMAT: runs.VERSION}, ADVICE)


def done(folder):
    return checkpoint(folder)[1]["draws"].shape[1] if (folder / runs.CHECKPOINT).exists() else 0


@pytest.fixture
def earlier(tmp_path):
    """A run of 40 iterations in format version 1. Every later release must open it: never make this file again."""
    shutil.copy(STORED / "version-1.npz", tmp_path / runs.CHECKPOINT)
    return tmp_path


@pytest.mark.slow
def test_processes_that_are_stopped_in_every_way_give_the_draws_of_an_unbroken_run(tmp_path, capsys):
    out = tmp_path / "broken"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}

    def stopped(by=None, file_limit=0):
        before = done(out)
        arguments = [file_limit, "cox", *SMALL, "--iterations", 10**6, "--out", out, "--resume"]
        launch = [sys.executable, "-c", LAUNCHER, *map(str, arguments)]
        with subprocess.Popen(launch, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
            try:
                deadline = time.monotonic() + 600
                while by and done(out) <= before and process.poll() is None and time.monotonic() < deadline:
                    time.sleep(0.02)
                if by == signal.SIGKILL:
                    process.send_signal(signal.SIGSTOP)
                    os.waitpid(process.pid, os.WUNTRACED)
                    assert "Another run is using" in refusal(capsys, out, *SMALL, "--resume")
                if by:
                    process.send_signal(by)
                errors = process.communicate(timeout=600)[1].decode()
            finally:
                process.kill()
        assert done(out) > before, errors
        return process.returncode, errors

    assert stopped(signal.SIGKILL) == (-signal.SIGKILL, "")
    for number in signal.SIGINT, signal.SIGTERM:
        status, errors = stopped(number)
        assert status == 128 + number
        assert errors == f"jaxpf cox: interrupted after {done(out):,} of 1,000,000 iterations. Go on with --resume.\n"
    status, errors = stopped(file_limit=(out / runs.CHECKPOINT).stat().st_size + 1000)
    assert status == 2
    assert errors.endswith("File too large. Mend that, then --resume.\n")
    (out / f".{runs.CHECKPOINT}.partial").write_bytes(b"what a kill in the middle of a save leaves")

    length = done(out) + 100
    assert cox(out, EVENTS, "--resume", "--iterations", length) == 0
    assert cox(tmp_path / "unbroken", *SMALL, "--iterations", length) == 0
    assert contents(out, "*.csv") == contents(tmp_path / "unbroken", "*.csv")


@pytest.mark.slow
def test_an_extended_run_is_a_longer_one_and_its_paths_stay_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "MOST_PATHS", 256)
    assert cox(tmp_path / "extended", *SMALL, "--iterations", 701) == 0
    assert cox(tmp_path / "extended", EVENTS, "--resume", "--iterations", 1500) == 0
    assert cox(tmp_path / "whole", *SMALL, "--iterations", 1500) == 0
    assert contents(tmp_path / "extended", "*.[cj]s*") == contents(tmp_path / "whole", "*.[cj]s*")
    assert checkpoint(tmp_path / "whole")[1]["paths"].shape == (2, 94, 11)


@pytest.mark.slow
def test_the_burn_in_can_be_changed_afterwards_even_past_the_last_stored_path(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(runs, "MOST_PATHS", 256)
    assert cox(tmp_path, *SMALL, "--iterations", 600, "--burn-in", 0) == 0
    whole = table(tmp_path, "samples")
    assert cox(tmp_path, EVENTS, "--resume", "--burn-in", 598) == 0
    assert table(tmp_path, "samples").sigma.tolist() == whole.sigma[whole.draw >= 598].tolist()
    assert "the bands rest on only 2 paths" in capsys.readouterr().out


def test_a_checkpoint_of_version_1_opens_whole_and_goes_on(earlier, capsys, monkeypatch):
    draws = np.load(STORED / "version-1.npz")["draws"]
    run = runs.load_checkpoint(earlier).with_data(Data(read_events(EVENTS), "events.csv"))
    posterior = Posterior.build(run.mesh, run.settings, run.pilot.frame)
    np.testing.assert_allclose(posterior.parameters(run.state.params.astype(float)), draws[:, -1], rtol=1e-9)
    np.testing.assert_allclose([posterior.log_prior(u) for u in run.state.params], run.state.log_prior, 1e-4)

    old = np.load(STORED / "version-1.npz")
    for ours, x, at in (run.paths, old["paths"], draws), (run.state.path, old["state_path"], draws[:, -1]):
        np.testing.assert_allclose(18 / 400 * np.exp(ours), at[..., 2:] * np.exp(-at[..., 1:2] * x), rtol=1e-5)

    monkeypatch.setattr(runs, "STREAM_VERSION", 99)
    assert cox(earlier, EVENTS, "--resume", "--iterations", 300, "--burn-in", 0) == 0
    assert "random_stream 1 is now 99" in capsys.readouterr().out
    found = np.loadtxt(earlier / "samples.csv", delimiter=",", skiprows=1)[:, 2:].reshape(2, 300, 3)
    assert (found[:, :40] == draws).all()
    assert all(np.unique(chain[40:, 0]).size > 10 for chain in found)
    history = json.loads((earlier / "run.json").read_text())["history"]
    assert [(entry["from_iteration"], entry["random_stream"]) for entry in history] == [(0, 1), (40, 99)]


@pytest.mark.parametrize("change", ["counts", "times"])
def test_a_run_of_version_1_goes_on_though_its_file_is_now_read_differently(earlier, capsys, monkeypatch, change):
    now = Events.from_periods(Periods(np.arange(2.0), np.arange(1.0, 3), np.array([5, 6])), None, "time")
    then = read_events(EVENTS)
    then = then if change == "counts" else dataclasses.replace(then, times=then.times + 0.5)
    monkeypatch.setattr(request, "read_events", lambda path, count=None, column=None: then if count is False else now)
    for length in 50, 60:
        assert cox(earlier, "events.csv", "--resume", "--iterations", length, "--burn-in", 0, figures=length == 60) == 0
        assert "is now read in another way" in capsys.readouterr().out
    found = np.loadtxt(earlier / "samples.csv", delimiter=",", skiprows=1)[:, 2:].reshape(2, 60, 3)
    assert (found[:, :40] == np.load(STORED / "version-1.npz")["draws"]).all()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("--seed 1", "--seed 0, not 1"),
        ("--particles 32", "--particles 16, not 32"),
        ("--chains 3", "--chains 2, not 3"),
        ("--dt 20", "--dt 40.0, not 20.0"),
        ("--window 1000 1500", "--window 1000 1400, not 1000 1500"),
        ("--resampler ssp", "--resampler systematic_partition, not ssp"),
        ("--prior-alpha 2 1", "--prior-alpha 1.0 1.0, not 2.0 1.0"),
        ("--bounds 0 2", "--bounds 0.0 3.0, not 0.0 2.0"),
        ("--paper", "--dt 40.0, not 0.1"),
        ("--latent gaussian", "--latent reflected, not gaussian"),
        ("--gap 1 2", "--gap None, not 1 2"),
        ("--cycle 50", "--cycle None, not 50.0"),
        ("--iterations 39", "has done 40 iterations"),
    ],
)
def test_other_settings_are_refused(earlier, capsys, options, reason):
    assert reason in refusal(capsys, earlier, EVENTS, "--resume", *options.split())


def test_other_events_are_refused_but_another_file_of_the_same_events_is_not(earlier, capsys):
    np.save(earlier / "same.npy", np.loadtxt(EVENTS, skiprows=1)[::-1])
    (earlier / "other.csv").write_text(EVENTS.read_text().replace("1222", "1223"))
    assert "other data: 18 events from 'events.csv'" in refusal(capsys, earlier, earlier / "other.csv", "--resume")
    assert "Give that file" in refusal(capsys, earlier, "--resume")
    assert cox(earlier, earlier / "same.npy", "--resume") == 0


def test_figures_in_another_format_are_kept_up_to_date(earlier):
    (earlier / "intensity.pdf").write_text("from a shorter run")
    assert cox(earlier, EVENTS, "--resume", "--iterations", 50, "--format", "svg", figures=True) == 0
    assert (earlier / "intensity.pdf").read_bytes().startswith(b"%PDF")


def test_a_damaged_or_newer_checkpoint_is_refused(earlier, capsys):
    path, (header, arrays) = earlier / runs.CHECKPOINT, checkpoint(earlier)
    path.write_bytes(path.read_bytes()[:-100])
    assert "is damaged" in refusal(capsys, earlier, EVENTS, "--resume")
    for name in arrays:
        write_archive(path, runs.FORMAT, 1, header, {other: x for other, x in arrays.items() if other != name})
        assert "is damaged" in refusal(capsys, earlier, EVENTS, "--resume")
    write_archive(path, runs.FORMAT, runs.VERSION + 1, {}, {})
    assert "Upgrade jaxpf" in refusal(capsys, earlier, EVENTS, "--resume")


def test_a_result_is_replaced_only_on_request(earlier, capsys):
    assert "--resume to go on with it, --overwrite" in refusal(capsys, earlier, *SMALL)
    assert "--burn-in" in refusal(capsys, earlier, *SMALL, "--overwrite", "--burn-in", 10**6)
    (earlier / runs.CHECKPOINT).rename(earlier / "traces.pdf")
    assert "no checkpoint to resume" in refusal(capsys, earlier, *SMALL, "--resume")
    (earlier / "notes.txt").write_text("mine")
    assert cox(earlier, *SMALL, "--iterations", 10, "--overwrite") == 0
    assert not (earlier / "traces.pdf").exists()
    assert (earlier / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("failing", ["sample", "write_outputs"])
def test_the_old_run_stays_whole_until_its_replacement_is(earlier, capsys, monkeypatch, failing):
    (earlier / "samples.csv").write_text("old")
    before, real = contents(earlier), getattr(folders, failing)

    def then_fail(*arguments):
        real(*arguments)
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(folders, failing, then_fail)
        assert cox(earlier, *SMALL, "--iterations", 10, "--overwrite") != 0
    assert "No space left" in capsys.readouterr().err
    assert {name: (earlier / name).read_bytes() for name in before} == before
    assert cox(earlier, *SMALL, "--resume") == 0
    assert done(earlier) == 10 and len(table(earlier, "samples")) > 0
    assert not (earlier / folders.REPLACEMENT).exists()
