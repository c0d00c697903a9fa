import json

import jax
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from matplotlib.image import imread

import jaxpf
from jaxpf.randomness.noise import STREAM_VERSION
from tests.cli.cox_runs import EVENTS, SAMPLER, SMALL, cox, refusal, table

TIMES = np.loadtxt(EVENTS, skiprows=1)
PARAMETERS = ["sigma", "alpha", "beta"]
PRIORS = np.array([[0.1, 0.7], [0.8, 0.8], [0.2, 1.2]])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    priors = [word for name, prior in zip(PARAMETERS, PRIORS, strict=True) for word in (f"--prior-{name}", *prior)]
    assert cox(out, *SMALL, *priors, "--bounds", -0.5, 2, "--iterations", 15_000, "--seed", 5, figures=True) == 0
    return out


def weighted_prior_draws(size=400_000):
    """The model of docs/guides/cox.md, read literally in the file's units: log parameters, intensities and weights."""
    generator = np.random.default_rng(0)
    logs = generator.normal(np.log(PRIORS[:, 0]), PRIORS[:, 1], (size, 3))
    sigma, alpha, beta = np.exp(logs).T[..., None]
    fold = lambda x: 2 - abs((x + 0.5) % 5 - 2.5)
    states = [fold(generator.standard_normal((size, 1)))]
    for _ in range(10):
        states.append(fold(states[-1] + sigma * np.sqrt(40) * generator.standard_normal((size, 1))))
    intensities = beta * np.exp(-alpha * np.hstack(states))
    edges = np.r_[1000, 1020:1400:40, 1400]
    log_weights = np.log(intensities) @ np.histogram(TIMES, edges)[0] - intensities @ np.diff(edges)
    weights = np.exp(log_weights - log_weights.max())
    return logs, intensities, weights / weights.sum()


def test_the_posterior_is_that_of_importance_sampling(finished):
    logs, intensities, weights = weighted_prior_draws()
    draws = np.log(table(finished, "samples")[PARAMETERS].to_numpy()).T.reshape(3, 2, -1)
    ess = min(array_stats.ess(x, method="bulk") for x in draws)
    assert ess > 500
    num_paths = json.loads((finished / "run.json").read_text())["paths"]
    relative_error = np.sqrt(1 / ess + 1 / num_paths + (weights**2).sum())
    found = np.r_[draws.mean(axis=(1, 2)), table(finished, "intensity")["mean"]]
    values = np.hstack([logs, intensities])
    mean, sd = weights @ values, np.sqrt(weights @ (values - weights @ values) ** 2)
    assert (abs(found - mean) < 4 * relative_error * sd).all()
    assert (abs(draws.std(axis=(1, 2)) / sd[:3] - 1) < 4 * relative_error).all()
    for level in 5, 25, 50, 75, 95:
        below = weights @ (intensities < table(finished, "intensity")[f"q{level:02}"].to_numpy())
        assert (abs(below - level / 100) < 4 * relative_error * np.sqrt(level * (100 - level)) / 100).all()


def test_the_files_are_as_documented(finished):
    samples, intensity, summary = (table(finished, name) for name in ("samples", "intensity", "summary"))
    assert list(samples) == ["chain", "draw", *PARAMETERS]
    assert samples[["chain", "draw"]].values.tolist() == [[chain, k] for chain in (0, 1) for k in range(13_500)]
    assert list(intensity) == ["time", "mean", "q05", "q25", "q50", "q75", "q95"]
    assert intensity.time.tolist() == list(range(1000, 1401, 40))
    assert summary.parameter.tolist() == PARAMETERS
    np.testing.assert_allclose(summary["mean"], samples[PARAMETERS].mean())
    for name, inches in {"intensity": (4, 9), "traces": (6, 9), "fit": (5, 5)}.items():
        pixels = imread(finished / f"{name}.png")[..., :3]
        assert pixels.shape[:2] == (150 * inches[0], 150 * inches[1])
        # Axes and labels are grey, so what has colour is data.
        assert (np.ptp(pixels, axis=-1) > 0.05).mean() > 0.02
    for name in "intensity", "traces", "fit":
        assert (finished / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    record = json.loads((finished / "run.json").read_text())
    assert (record["settings"]["seed"], record["settings"]["bounds"], record["burn_in"]) == (5, [-0.5, 2], 1500)
    assert (record["history"][0]["jax"], record["history"][0]["random_stream"]) == (jax.__version__, STREAM_VERSION)
    assert 1000 < record["paths"] <= 4096


def test_the_folder_converts_to_arviz(finished):
    arviz = pytest.importorskip("arviz")
    data = jaxpf.to_arviz(finished)
    np.testing.assert_allclose(data.posterior["beta"], table(finished, "samples").beta.to_numpy().reshape(2, -1))
    assert json.loads(data.posterior.attrs["run"])["settings"]["seed"] == 5
    ours = table(finished, "summary").set_index("parameter")
    for name in PARAMETERS:
        assert float(arviz.rhat(data)[name]) == pytest.approx(ours.r_hat[name])
        assert float(arviz.ess(data)[name]) == pytest.approx(ours.ess_bulk[name])


def test_years_unix_seconds_and_dates_give_the_same_intensity(tmp_path):
    seconds = (TIMES - 1000) * 86_400 + 1.7e9
    dates = np.datetime_as_string(seconds.astype("M8[s]"), timezone="UTC")
    results = []
    for name, times, day in (
        ("seconds", seconds, 86_400),
        ("years", 1970 + seconds / 31_557_600, 1 / 365.25),
        ("dates", dates, 1),
    ):
        pd.DataFrame({"time": times}).to_csv(tmp_path / "events.csv", index=False)
        assert cox(tmp_path / name, tmp_path / "events.csv", "--dt", 38.5 * day, *SAMPLER, "--iterations", 200) == 0
        intensity = table(tmp_path / name, "intensity")
        results.append(
            (intensity.iloc[:, 1:] * day, table(tmp_path / name, "samples")[PARAMETERS] * [day**0.5, 1, day])
        )
    for tables in results[1:]:
        for found, expected in zip(tables, results[0], strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert pd.to_datetime(intensity.time).iloc[[0, -1]].tolist() == pd.to_datetime(dates[[0, -1]]).tolist()


def test_the_report_names_the_events_and_warns_of_short_chains_and_a_poor_fit(tmp_path, capsys):
    name = "$\\oops{$ 地震"
    (tmp_path / f"{name}.csv").write_text("\n".join([name, *map(str, range(1000, 1401, 4))]), encoding="utf-8")
    options = "--iterations", 30, "--format", "svg"
    assert cox(tmp_path, tmp_path / f"{name}.csv", *SMALL[1:], *options, figures=True) == 0
    printed = capsys.readouterr()
    report = " ".join(printed.out.split())
    assert jaxpf.read_events(tmp_path / f"{name}.csv").describe() in report
    assert "Warning: the chains have not mixed" in report
    assert "fits poorly" in report
    assert "more evenly spaced" in report
    assert not printed.err
    assert f"<!-- {name} -->" in (tmp_path / "intensity.svg").read_text(encoding="utf-8")


def test_without_a_file_the_events_are_simulated_and_stay_with_the_run(tmp_path, capsys):
    assert cox(tmp_path, "--mesh", "grid", "--dt", 20, *SAMPLER, "--iterations", 1) == 0
    assert "Simulated with sigma 0.3, alpha 1 and beta 0.5" in capsys.readouterr().out
    first = json.loads((tmp_path / "run.json").read_text())
    assert first["settings"]["window"] == [0, 200]
    assert first["settings"]["prior_beta"] == [1, 2.5**0.5]
    assert "Leave out FILE" in refusal(capsys, tmp_path, EVENTS, "--resume")
    assert cox(tmp_path, "--resume", "--iterations", 20) == 0
    assert json.loads((tmp_path / "run.json").read_text())["data"] == first["data"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--window 1010 1400", "Row 2: the event at 1003 is outside"),
        ("--window 1400 1000", "must end after it starts"),
        ("--column depth", "depth"),
        ("--sheet May", "not a workbook"),
        ("--date-order soon", "--date-order"),
        ("--timezone Mars", "--timezone"),
        ("--encoding runes", "--encoding"),
        ("--decimal ;", "--decimal"),
        ("--skip-rows 100", "events.csv"),
        ("--dt 0", "--dt"),
        ("--dt nan", "--dt"),
        ("--dt 1e-9", "Raise --dt"),
        ("--dt 1e-320", "Raise --dt"),
        ("--particles 10000000", "Lower --particles"),
        ("--iterations 1000000000", "Lower --iterations"),
        ("--iterations 10 --burn-in 10", "--burn-in"),
        ("--bounds 3 0", "--bounds"),
        ("--prior-alpha 1 0", "--prior-alpha"),
        ("--prior-alpha 1 1e-9", "--prior-alpha"),
        ("--resampler best", "--resampler"),
        ("--resume --overwrite", "not allowed"),
    ],
)
def test_a_mistake_is_one_line(tmp_path, capsys, options, cause):
    assert cause in refusal(capsys, tmp_path, EVENTS, *options.split())


def test_mistakes_about_the_file(tmp_path, capsys):
    (tmp_path / "one.csv").write_text("time\n5\n5\n")
    assert "--window START END" in refusal(capsys, tmp_path, tmp_path / "one.csv")
    assert "absent.csv" in refusal(capsys, tmp_path, tmp_path / "absent.csv")
    assert cox(tmp_path / "new", tmp_path / "absent.csv") == 2 and not (tmp_path / "new").exists()
    assert "Give FILE" in refusal(capsys, tmp_path, "--column", "time")
    assert "Shorten --window" in refusal(capsys, tmp_path, "--window", 0, 1e9)
    assert "no finite likelihood" in refusal(capsys, tmp_path, *SMALL, "--prior-beta", 1e60, 0.01)


@pytest.mark.slow
def test_coal_with_no_options(tmp_path, shared):
    assert cox(tmp_path, shared("data/coal.csv")) == 0
    intensity = table(tmp_path, "intensity")
    # The counts of 92 and 56 events in these periods fix the rates to 0.33 and 0.12.
    assert intensity["mean"][intensity.time < 1880].mean() == pytest.approx(3.2, abs=0.33)
    assert intensity["mean"][intensity.time > 1900].mean() == pytest.approx(0.9, abs=0.12)
    assert not json.loads((tmp_path / "run.json").read_text())["warnings"]


@pytest.mark.slow
def test_the_papers_settings_give_the_exact_posterior(tmp_path, shared):
    assert cox(tmp_path, shared("data/paper_events.csv"), "--paper", "--window", 0, 200) == 0
    logs, sd = np.log(table(tmp_path, "samples")[PARAMETERS]), np.array([0.600, 0.532, 0.379])
    assert (abs(logs.mean() - [-1.358, 0.441, -0.364]) < 0.15 * sd).all()
    assert (abs(logs.std() / sd - 1) < 0.12).all()
