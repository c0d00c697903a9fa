import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxpf import exact
from jaxpf.cli import main
from jaxpf.studies.ou import OUCell
from jaxpf.studies.paper import figures
from jaxpf.studies.paper.presets import PRESETS
from jaxpf.studies.paper.store import Store
from jaxpf.studies.paper.study import Study
from tests.studies.paper.small import TINY

AGREEMENT = Path(__file__).parents[2] / "benchmarks" / "agreement.py"


def paper(out, *options, times=(1, 1.5, 2, 2.2, 2.5, 3, 3.5, 4)):
    """Runs the tiny preset on a file of these times, or with no file if there are none."""
    (out / "events.txt").write_text("size,time\n" + "".join(f"7,{time}\n" for time in times))
    events = ["--events", out / "events.txt", "--column", "time", "--window", 0, 30] if times else []
    return main(["paper", "--preset", "tiny", "--out", *map(str, [out, *events, *options])])


@pytest.fixture(scope="module", autouse=True)
def tiny_preset_of_one_scheme():
    def narrowed(cells):
        return lambda preset: [cell for cell in cells(preset) if cell.scheme == "systematic_partition"]

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(PRESETS, "tiny", TINY)
        for number, figure in figures.FIGURES.items():
            patch.setitem(figures.FIGURES, number, figure._replace(cells=narrowed(figure.cells)))
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    assert paper(out) == 0
    return out


def test_every_figure_has_a_table_and_a_picture(finished):
    for figure in figures.FIGURES.values():
        table = pd.read_csv(finished / f"{figure.name}.csv").filter(regex="^(?!ess_threshold|mean_ire|note)")
        assert len(table) > 0
        assert np.isfinite(table.select_dtypes("number")).all(axis=None)
        assert (finished / f"{figure.name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_of_errors_is_that_of_the_saved_runs(finished):
    table = pd.read_csv(finished / "figure1_z_by_step.csv")
    assert dict(zip(table.log2_dt, table.replicates, strict=True)) == TINY.replicates
    for row in table.itertuples():
        (file,) = finished.rglob(OUCell(row.scheme, row.num_particles, row.log2_dt).name + ".npz")
        with np.load(file) as saved:
            z = np.exp(saved["log_z"] - exact.ou_box(2.0**row.log2_dt, weight_endpoint=True).log_z)
        assert (row.mean_z, row.rmse_z) == pytest.approx((z.mean(), np.sqrt(np.mean((z - 1) ** 2))), rel=1e-4)


def test_the_state_is_low_where_the_events_are(finished):
    bands = pd.read_csv(finished / "figure7_latent.csv", index_col="time")
    assert (bands.index[0], bands.index[-1]) == (0, 30)
    assert ((bands >= 0) & (bands <= 3)).all(axis=None)
    assert (np.diff(bands) >= 0).all()
    assert bands.q50.loc[1:4].mean() < bands.q50.loc[10:].mean()


def test_an_interrupted_run_resumes_to_the_same_result(finished, tmp_path, monkeypatch, capsys):
    save, saved = Store.save, []

    def interrupt_the_second(store, cell, arrays):
        saved.append(cell)
        if len(saved) == 2:
            raise KeyboardInterrupt
        save(store, cell, arrays)

    monkeypatch.setattr(Store, "save", interrupt_the_second)
    assert paper(tmp_path, "--figures", 1) == 130
    assert capsys.readouterr().out.startswith("Preset tiny: 2 cells to compute, 0 saved. This will take about")
    assert paper(tmp_path, "--figures", 1, "--resume") == 0
    assert saved[2:] == [saved[1]]
    assert [path.name for path in tmp_path.glob("*.csv")] == [name := "figure1_z_by_step.csv"]
    assert (tmp_path / name).read_bytes() == (finished / name).read_bytes()


def test_a_finished_run_is_only_drawn_again(finished, capsys):
    assert paper(finished, "--resume", "--figures", 8, "--format", "pdf") == 0
    assert capsys.readouterr().out.strip().startswith("Figure 8.")
    assert (finished / "figure8_efficiency.pdf").read_bytes().startswith(b"%PDF")


def test_other_settings_are_refused_and_nothing_is_lost(finished, capsys):
    before = {path: path.read_bytes() for path in finished.rglob("*.*")}
    for options, cause in [("--resume --seed 1", "seed"), ("--resume --window 0 9", "window"), ("", "Add --resume")]:
        assert paper(finished, *options.split()) == 2
        assert cause in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in finished.rglob("*.*")}


def test_without_a_file_the_events_are_simulated_and_their_state_is_shown(tmp_path, monkeypatch):
    # Another mesh would compile another sampler, which the other tests cover.
    monkeypatch.setattr(Study, "compute", lambda study, *_: {"bands": np.ones((5, study.observed.mesh.size))})
    assert paper(tmp_path, "--figures", 7, times=()) == 0
    state = pd.read_csv(tmp_path / "figure7_latent.csv", index_col="time").state
    assert state.index[-1] == 200
    assert state.between(-1e-9, 3 + 1e-9).all()
    assert (state.diff() ** 2).sum() / 200 == pytest.approx(0.3**2, rel=4 * np.sqrt(2 / 2000))


def test_an_ambiguous_file_is_not_answered_with_an_option_that_is_missing(tmp_path, capsys):
    assert paper(tmp_path, times=("01/02/2020", "03/04/2020")) == 2
    assert "only --column" in capsys.readouterr().err


@pytest.mark.parametrize(("window", "cause"), [((2, 9), "outside the window"), ((0, 1e6), "Rescale")])
def test_a_bad_window_is_refused(tmp_path, capsys, window, cause):
    assert paper(tmp_path, "--window", *window) == 2
    assert cause in capsys.readouterr().err


def test_a_window_needs_a_file(tmp_path, capsys):
    assert paper(tmp_path, "--window", 0, 10, times=()) == 2
    assert "--events" in capsys.readouterr().err


@pytest.mark.parametrize(("error", "acceptance", "status"), [(0.32, 0.02, 0), (0.4, 0.02, 1), (0.32, 0.03, 1)])
def test_the_agreement_script_applies_its_criteria(finished, tmp_path, error, acceptance, status):
    ours, chains = (pd.read_csv(finished / f"{figures.FIGURES[number].name}.csv") for number in (6, 8))
    errors = lambda value, suffix="": {f"rmse_{quantity}{suffix}": value for quantity in ("z", "filter", "smooth")}
    ours.assign(**errors(0.3), **errors(0.001, "_se")).to_csv(tmp_path / "figure6_thresholds.csv")
    chains.assign(iterations=50_000).to_csv(tmp_path / "figure8_efficiency.csv")
    ours.iloc[:, :4].assign(**errors(error)).to_csv(tmp_path / "ou.csv")
    chains.assign(acceptance_rate=chains.acceptance_rate + acceptance).to_csv(tmp_path / "cox.csv")
    command = [sys.executable, AGREEMENT, tmp_path, tmp_path / "ou.csv", tmp_path / "cox.csv"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (status, "")


def test_the_agreement_script_compares_lower_bounds_and_needs_no_ou_table(finished, tmp_path):
    chains = pd.read_csv(finished / "figure8_efficiency.csv")
    long = chains.assign(iterations=500_000, verdict="lower bound", mean_ire_lower_bound=30, mean_ire_lower_bound_se=2)
    long.to_csv(tmp_path / "figure8_efficiency.csv")
    chains.assign(mean_ire=40).to_csv(tmp_path / "cox.csv")
    command = [sys.executable, AGREEMENT, tmp_path, "absent.csv", tmp_path / "cox.csv"]
    assert "| > 30 ± 2 | 40 | 0.75 |" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
