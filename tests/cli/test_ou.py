import jax
import pandas as pd
import pytest

from jaxpf.cli import main
from jaxpf.cli.runtime import prepare_jax
from jaxpf.runtime import configuration
from jaxpf.runtime.system.files import locked

SMALL = ["ou", "--schemes", "multinomial", "systematic_partition", "--particles", "64", "--replicates", "400"]


def run(out, *options):
    assert main([*SMALL, "--out", str(out), *options]) == 0
    return pd.read_csv(out / "errors.csv").set_index(["scheme", "log2_dt"])


@pytest.mark.slow
def test_multinomial_breaks_down_at_fine_steps_and_a_stable_scheme_does_not(tmp_path, capsys):
    table = run(tmp_path, "--log2-dt", "-4", "-7")
    stable = table.loc["systematic_partition"]
    # The authors' errors in Z at these settings are 0.404 and, at the steps on either side, 0.368 and 0.383.
    assert (abs(stable.rmse_z - [0.404, 0.375]) < 4 * stable.rmse_z_se).all()
    assert (abs(stable.mean_z - 1) < 4 * stable.mean_z_se).all()
    assert table.rmse_z["multinomial", -7] > 2 * stable.rmse_z[-7]
    assert table.ess_threshold.isna().all()
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr()
    assert f"{stable.rmse_smooth[-7]:.3f} ({stable.rmse_smooth_se[-7]:.3f})" in printed.out
    assert not printed.err


@pytest.mark.slow
def test_a_cell_depends_on_the_seed_and_not_on_the_other_cells(tmp_path):
    both, alone = run(tmp_path, "--log2-dt", "0", "-2"), run(tmp_path, "--log2-dt", "-2", "-2")
    pd.testing.assert_frame_equal(alone, both.loc[alone.index])
    assert (run(tmp_path, "--log2-dt", "-2", "--seed", "1").rmse_z != alone.rmse_z).all()


def test_a_threshold_rescues_multinomial(tmp_path):
    table = run(tmp_path, "--schemes", "multinomial", "--log2-dt", "-7", "--ess-threshold", "0.5", "--format", "svg")
    assert table.ess_threshold.item() == 0.5
    assert table.rmse_z.item() < 0.7
    assert b"<svg" in (tmp_path / "errors.svg").read_bytes()
    assert "resampling when ESS &lt; 0.5·N" in (tmp_path / "errors.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "mistake",
    ["--schemes best", "--particles 0", "--log2-dt 8", "--replicates 1", "--ess-threshold 2", "--ess-threshold nan"],
)
def test_a_mistake_is_one_line_that_names_the_option(mistake, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["ou", *mistake.split()])
    (line,) = capsys.readouterr().err.splitlines()
    assert mistake.split()[0] in line


def test_a_folder_in_use_is_refused(tmp_path, capsys):
    with locked(tmp_path):
        assert main([*SMALL, "--out", str(tmp_path)]) == 2
    assert "Another run" in capsys.readouterr().err


def test_a_cluster_loads_no_cached_programs(monkeypatch):
    folders = []
    monkeypatch.setattr(configuration, "keep_programs_in", lambda folder, max_bytes: folders.append(folder))
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    prepare_jax(distributed=True)
    assert folders == [None]
