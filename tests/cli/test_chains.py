"""The chains of `jaxpf paper`: which run, on which devices, and how they stop."""

import contextlib
import dataclasses
import json
import signal
import time
import types
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxpf.cli import main, paper
from jaxpf.studies.paper.cox import CoxCell
from jaxpf.studies.paper.presets import PRESETS
from jaxpf.studies.paper.study import Study, Workers
from tests.runtime.test_devices import address, outputs, start  # noqa: F401
from tests.studies.paper.small import STUDY, TINY

pytestmark = pytest.mark.unoptimised
PROGRAM = Path(__file__).with_name("chains_on_devices.py")
THREE_SIZES = dataclasses.replace(TINY, iterations={8: 100, 16: 100, 32: 100})


def saved(out):
    return sorted(path.stem for path in out.glob("cells/*.npz"))


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command with made-up chains, after calling `before(cell, progress)` for each."""
    monkeypatch.setitem(PRESETS, "tiny", THREE_SIZES)
    monkeypatch.setattr(paper, "estimate_seconds", lambda study, cells: dict.fromkeys(cells, 60.0))

    def run(options, before=lambda cell, progress: None):
        def compute(study, cell, size, progress):
            before(cell, progress)
            progress(size)
            return {"samples": np.random.default_rng(0).normal(size=(size, 3)), "acceptance_rate": np.array(1.0)}

        monkeypatch.setattr(Study, "compute", compute)
        return main(["paper", "--preset", "tiny", "--out", str(tmp_path), "--figures", *options.split()])

    return run


def test_the_options_choose_the_chains_and_a_later_choice_reuses_them(run, tmp_path, capsys):
    assert run("8 --cox-schemes ssp killing ssp --cox-particles 16 8") == 0
    assert saved(tmp_path) == ["cox_killing_n16", "cox_killing_n8", "cox_ssp_n16", "cox_ssp_n8"]
    assert run("9 --cox-schemes ssp --resume") == 0
    assert "1 cells to compute, 2 saved" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "figure9_autocorrelation.csv")
    assert (set(table.scheme), set(table.num_particles)) == ({"ssp"}, {8, 16, 32})


@pytest.mark.parametrize(
    ("options", "fix"), [("8 --cox-particles 8 64", "from 8 16 32"), ("7 --cox-schemes ssp", "to --figures")]
)
def test_a_choice_that_cannot_be_met_is_refused(run, tmp_path, capsys, options, fix):
    assert run(options) == 2
    assert fix in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


def test_ctrl_c_stops_a_chain_midway_and_keeps_the_finished_ones(run, tmp_path):
    def endless_second(cell, progress):
        if cell.num_particles == 16:
            signal.raise_signal(signal.SIGINT)
            for _ in range(2000):
                time.sleep(0.01)
                progress(0)

    assert run("8 --cox-schemes ssp", endless_second) == 130
    assert saved(tmp_path) == ["cox_ssp_n32"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_chain_that_ends_just_after_ctrl_c_is_kept(run, tmp_path):
    def interrupt(cell, progress):
        signal.raise_signal(signal.SIGINT)
        time.sleep(0.6)

    assert run("8 --cox-schemes ssp", interrupt) == 130
    assert saved(tmp_path) == ["cox_ssp_n32"]


def test_a_chain_that_fails_is_reported_and_the_finished_ones_are_kept(run, tmp_path, capsys):
    def fail_second(cell, progress):
        if cell.num_particles == 16:
            raise ValueError("No density.")

    assert run("8 --cox-schemes ssp", fail_second) == 2
    assert capsys.readouterr().err == "jaxpf paper: No density.\n"
    assert saved(tmp_path) == ["cox_ssp_n32"]


def test_the_bar_reaches_the_estimate_evenly_over_several_rounds(run, monkeypatch, capsys):
    steps, bar = [], types.SimpleNamespace(n=0, set_description_str=lambda *_, **__: None)
    bar.update = lambda step: (steps.append(step), setattr(bar, "n", bar.n + step))
    monkeypatch.setattr(paper, "progress_bar", lambda *_, **__: contextlib.nullcontext(bar))
    monkeypatch.setattr(jax, "clear_caches", lambda: steps.append("cleared"))
    assert run("8 --cox-particles 8 16") == 0
    assert "about 20 minutes" in capsys.readouterr().out
    assert list(filter(None, steps)) == [*[60] * 10, "cleared", *[60] * 10]


def test_a_thread_has_its_callers_precision(monkeypatch, x64):
    monkeypatch.setattr(Study, "compute", lambda *_: jax.dtypes.result_type(float))
    with Workers(STUDY) as workers:
        assert workers.start(CoxCell("ssp", 8), 1, jax.devices()[0]).future.result() == np.float64


def on_devices(mode, out, devices, **variables):
    root = {"PYTHONPATH": str(Path(__file__).parents[2]), "JAX_NUM_CPU_DEVICES": str(devices)}
    return start(PROGRAM, mode, out, **root, **variables)


def on_cluster(mode, out, coordinator):
    cluster = {"JAX_COORDINATOR_ADDRESS": coordinator, "JAX_NUM_PROCESSES": "2"}
    return [on_devices(mode, out / index, 2, JAX_PROCESS_ID=index, **cluster) for index in "01"]


def report(text):
    return json.loads(text.splitlines()[-1])


def test_every_device_has_a_chain_at_the_same_time(tmp_path):
    (text,) = outputs(on_devices("together", tmp_path, 2))
    assert report(text) == {"status": 0, "devices": [0, 1]}
    assert len(saved(tmp_path)) == 4
    assert "about 2 minutes" in text


@pytest.mark.slow
def test_the_draws_are_the_same_on_any_devices_and_processes(tmp_path, address):  # noqa: F811
    texts = outputs(on_devices("real", tmp_path / "one", 1)) + outputs(on_devices("real", tmp_path / "three", 3))
    texts += outputs(*on_cluster("real", tmp_path, address))
    assert [(x["status"], len(x["devices"])) for x in map(report, texts)] == [(0, 1), (0, 3), (0, 2), (0, 2)]
    assert len(saved(tmp_path / "one")) == 4
    assert not (tmp_path / "1").exists()
    for name in saved(tmp_path / "one"):
        one, *others = (dict(np.load(tmp_path / out / "cells" / f"{name}.npz")) for out in ("one", "three", "0"))
        np.testing.assert_equal(others, [one, one])


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "status"), [("interrupt", 130), ("fail", 2)])
def test_trouble_in_the_second_process_stops_both_and_keeps_its_finished_chain(tmp_path, address, mode, status):  # noqa: F811
    assert [report(text)["status"] for text in outputs(*on_cluster(mode, tmp_path, address))] == [status] * 2
    assert saved(tmp_path / "0") == ["cox_ssp_n8"]
