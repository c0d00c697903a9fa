"""What every method of inference promises alike: no run is lost, none goes on under another target, and one look."""

import dataclasses
import errno
import functools
import os
import pickle
import shutil
import signal
import warnings

import chex
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpf
from jaxpf.inference import driver, storage
from jaxpf.inference.results import as_text
from tests.compiles import no_compilation
from tests.inference.methods import CASES, LENGTH, Problem, Y

# Runs this short do not converge, and say so.
pytestmark = [pytest.mark.filterwarnings("ignore::RuntimeWarning", "error:Your functions"), pytest.mark.unoptimised]


@pytest.fixture(params=CASES, ids=lambda case: case.run.__name__, scope="module")
def method(request):
    return request.param


@pytest.fixture
def always_saving(monkeypatch):
    monkeypatch.setattr(driver, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(driver, "WAIT_PER_SAVING_TIME", 0)


@functools.cache
def unbroken(method):
    return method()


def contents(result):
    if isinstance(result, jaxpf.RateFit):
        return result.samples().to_numpy(), result.intensity().to_numpy(), result.state.state
    leaves = jax.tree.leaves(vars(result))
    return [np.nan_to_num(leaf, nan=-7) for leaf in leaves if not isinstance(leaf, str)]


def assert_same(first, second):
    assert type(first) is type(second) and first.remaining == second.remaining
    chex.assert_trees_all_equal(contents(first), contents(second))


def after(count, act):
    """A `progress` that acts once, when so much is done."""
    done = []

    def progress(more):
        done.append(more)
        if sum(done[:-1]) < count <= sum(done):
            act()

    return progress


def interrupted(method, count, number=signal.SIGINT, **options):
    with pytest.raises(jaxpf.Interrupted, match=rf"interrupted after \d+ of {LENGTH}") as stop:
        method(progress=after(count, lambda: os.kill(os.getpid(), number)), **options)
    assert stop.value.signal == number and 0 < stop.value.result.remaining <= LENGTH - count
    return stop.value.result


@pytest.mark.parametrize("count", [1, 7], ids=["within the burn-in", "later"])
def test_ctrl_c_gives_the_result_so_far_and_that_goes_on_as_an_unbroken_run(method, count):
    part = interrupted(method, count)
    assert "nfinished" in repr(part) and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with pytest.warns(RuntimeWarning, match="unfinished"):
        part.check()
    assert_same(method.going_on(part, part.remaining), unbroken(method))


def test_progress_changes_no_draw_and_a_second_call_compiles_nothing(method, capsys):
    whole, counts = unbroken(method), []
    with no_compilation():
        assert_same(method(progress=counts.append), whole)
    assert sum(counts) == LENGTH and len(counts) > 1
    assert_same(method(progress=True), whole)
    assert f"{LENGTH}/{LENGTH}" in capsys.readouterr().err


def test_a_killed_run_goes_on_from_its_checkpoint(method, tmp_path, always_saving):
    path, left_behind, counts = tmp_path / "new" / "run.npz", tmp_path / "killed.npz", []
    assert_same(method(checkpoint=path, progress=after(7, lambda: shutil.copy(path, left_behind))), unbroken(method))
    assert_same(jaxpf.load(path), unbroken(method))
    left = jaxpf.load(left_behind).remaining
    assert_same(method(checkpoint=left_behind, progress=counts.append), unbroken(method))
    assert 0 < left == sum(counts) < LENGTH
    # A finished run is not run again.
    assert_same(method(checkpoint=path, progress=pytest.fail), unbroken(method))


def test_sigterm_saves_first_and_a_second_writer_is_kept_out(method, tmp_path):
    part = interrupted(method, 7, signal.SIGTERM, checkpoint=(path := tmp_path / "run.npz"))
    assert jaxpf.load(path).remaining == part.remaining
    with pytest.raises(ValueError, match="Another run is using"):
        method(checkpoint=path, progress=lambda count: method(checkpoint=path))
    # The exception says to resume its result, and the checkpoint may stay in that call.
    assert_same(method.going_on(part, part.remaining, checkpoint=path), unbroken(method))


def test_a_full_disk_loses_neither_the_run_nor_the_checkpoint(method, tmp_path, always_saving, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="No space left"):
        filling = after(7, lambda: patch.setattr(os, "fsync", no_space))
        assert_same(method(checkpoint=(path := tmp_path / "run.npz"), progress=filling), unbroken(method))
    assert jaxpf.load(path).remaining > 0 and not list(tmp_path.glob("*partial"))
    assert_same(method(checkpoint=path), unbroken(method))


def test_another_target_or_call_is_refused_and_the_checkpoint_kept(method, tmp_path):
    part = interrupted(method, 7, checkpoint=(path := tmp_path / "run.npz"))
    # A later row would be a revision to smc2, which goes back to it.
    saved, revised = path.read_bytes(), Y + 0.05 * (np.arange(LENGTH) == 3 * (not isinstance(part, jaxpf.SMC2Result)))
    others = [Problem(y=revised), Problem(slope=1.1), *[Problem(width=3.0)] * method.has_prior]
    for other, way in ((other, way) for other in others for way in ({"resume": part}, {"checkpoint": path})):
        with pytest.raises(ValueError, match="resume"):
            method(on=other, **way)
    with pytest.raises(ValueError, match=r"another (key|setting)"):
        method(on=Problem(seed=1), checkpoint=path)
    with pytest.raises(ValueError, match=r"at least as many|cannot be 3|has 3 rows"):
        method(3, checkpoint=path)
    assert path.read_bytes() == saved


def test_a_result_is_saved_whole_and_goes_on(method, tmp_path):
    jaxpf.save(path := tmp_path / "result", unbroken(method))
    assert_same(loaded := jaxpf.load(path), unbroken(method))
    assert repr(loaded) == repr(unbroken(method))
    part = pickle.loads(pickle.dumps(interrupted(method, 7)))
    jaxpf.save(path, part)
    assert_same(method.going_on(jaxpf.load(path), part.remaining), unbroken(method))


def test_a_result_prints_as_its_summary_and_is_drawn(method):
    result, table = unbroken(method), unbroken(method).summary()
    assert table.index.name == "parameter" and all(name in repr(result) for name in table.index)
    assert isinstance(result, jaxpf.RateFit) or repr(result).endswith(as_text(table))
    # The others have a panel for log Z, the level and the sd, and none for the fixed noise.
    count = 1 if isinstance(result, jaxpf.RateFit | jaxpf.Profile | jaxpf.GibbsResult) else 3
    panels = jaxpf.plots.plot_result(result, axes=Figure().subplots(count))
    assert len(panels) == count and all(np.isfinite(ax.lines[0].get_ydata()).any() for ax in panels)


def test_draws_go_to_arviz(method):
    result = unbroken(method)
    if not method.has_draws:
        with pytest.raises(TypeError, match="holds no draws"):
            jaxpf.to_arviz(result)
        return
    with warnings.catch_warnings(action="ignore"):
        posterior, table = jaxpf.to_arviz(result)["posterior"], result.summary()
    for name, (mean, sd) in table[["mean", "sd"]].iterrows():
        # Only SMC²'s are resampled, which errs by far less than 32 independent draws would.
        assert abs(float(posterior[name].mean()) - mean) <= 1e-5 + sd / 32**0.5 * isinstance(result, jaxpf.SMC2Result)


def test_a_file_can_name_nothing_but_a_record(tmp_path):
    for kind in "os.system", "jaxpf.inference.storage.Path", "jaxpf.missing.Result":
        storage.write_archive(tmp_path / "file", storage.FORMAT, 1, {"result": {"kind": kind, "parts": []}}, {})
        with pytest.raises(ValueError, match=f"it names {kind}"):
            jaxpf.load(tmp_path / "file")
    with pytest.raises(TypeError, match="result is a LogLikelihood"):
        jaxpf.save(tmp_path / "file", dataclasses.replace(unbroken(CASES[4]).likelihood))


def test_a_longer_call_extends_a_checkpoint(method, tmp_path):
    method(10, checkpoint=(path := tmp_path / "run.npz"))
    longer, whole = method(checkpoint=path), unbroken(method)
    if isinstance(whole, jaxpf.SMC2Result):
        # Its blocks of rows end where the data do, so its later draws depend on that.
        np.testing.assert_array_equal(longer.log_evidence[:10], method(10).log_evidence)
        assert np.isfinite(longer.log_evidence).sum() == LENGTH
    else:
        assert_same(longer, whole)
