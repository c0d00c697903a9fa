"""`fit_rate`, as a notebook calls it."""

import json
import re
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxpf
from jaxpf.rates.request import as_length
from tests.cli.cox_runs import cox, refusal, table
from tests.rates.literal import PERIOD, TABLE, log_cycle
from tests.two_states import assert_exact

PRIORS = {"prior_sigma": (0.7, 0.4), "prior_tau": (20, 0.7), "prior_beta": (0.002, 0.6)}
MODEL = {"count": "cases", "exposure": "people", "latent": "gaussian", "cycles": PERIOD, **PRIORS}
SMALL = {"particles": 32, "chains": 2, "twist": False}


@pytest.fixture(scope="module")
def fit():
    return jaxpf.fit_rate(TABLE, forecast=30, iterations=12_000, **MODEL, **SMALL)


def weighted_prior_draws(size=400_000):
    """Parameters; the rate in the table's ten periods and the next three; and the weight of each."""
    generator, starts = np.random.default_rng(0), np.arange(0.0, 130, 10)
    sigma, tau, beta = (generator.lognormal(np.log(median), sd, size) for median, sd in PRIORS.values())
    states, (a, b) = [sigma * generator.standard_normal(size)], generator.standard_normal((2, size))
    for _ in starts[1:]:
        kept = np.exp(-10 / tau)
        states.append(kept * states[-1] + sigma * np.sqrt(1 - kept**2) * generator.standard_normal(size))
    rates = beta[:, None] * np.exp(np.transpose(states) + log_cycle(a, b, starts, starts + 10, PERIOD, 0))
    log_weights = stats.poisson.logpmf(TABLE.cases, rates[:, TABLE.day // 10] * 10 * TABLE.people.to_numpy()).sum(
        axis=1
    )
    weights = np.exp(log_weights - log_weights.max())
    return np.c_[sigma, tau, beta, a, b], rates, weights / weights.sum()


def test_parameters_rates_cycles_and_forecast_are_those_of_importance_sampling(fit):
    parameters, rates, weights = weighted_prior_draws()
    summary, rate, (cycle,), (ahead,) = fit.summary(), fit.intensity(), fit.cycles().iloc, fit.forecast().iloc
    assert rate.time.tolist() == list(range(5, 130, 10)) and (ahead.start, ahead.end) == (100, 130)
    assert summary.ess_bulk.min() > 1500
    error = np.sqrt(1 / summary.ess_tail.min() + 1 / len(fit._findings.intensities) + (weights**2).sum())
    ratio, expected = np.exp(2 * np.hypot(*parameters.T[3:])), 180 * 10 * rates[:, 10:].sum(axis=1)
    for name, level in ("q05", 0.05), ("q50", 0.5), ("q95", 0.95):
        below = weights @ (np.c_[parameters, rates, ratio] < np.r_[summary[name], rate[name], cycle[f"ratio_{name}"]])
        tolerance = 4 * error * np.sqrt(level * (1 - level))
        assert abs(below - level).max() < tolerance
        low, high = (weights @ stats.poisson.cdf(k, expected) for k in (ahead[name] - 1, ahead[name]))
        assert low - tolerance < level < high + tolerance


def test_the_plot_has_bars_shading_and_the_users_labels(fit):
    ax = fit.plot(title="$a", xlabel="b", ylabel="c", ax=Figure().subplots())
    assert (ax.get_title("left"), ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("$a", "b", "c", "linear")
    np.testing.assert_allclose([bar.get_height() for bar in ax.containers[0]], TABLE.cases / TABLE.people / 10)
    (shade,) = (patch for patch in ax.patches if patch.get_label() == "not observed")
    assert (shade.get_x(), shade.get_width()) == (40, 10)
    assert fit.plot(log=True, ax=Figure().subplots()).get_yscale() == "log"
    report = " ".join(repr(fit).split())
    assert (
        "per unit of time and unit of exposure" in report and "Cycle of 90" in report and "Forecast: expect" in report
    )


def test_the_command_gives_the_functions_tables_and_a_resume_may_add_a_forecast(fit, tmp_path):
    TABLE.to_csv(file := tmp_path / "cases.csv", index=False)
    priors = [word for name, prior in PRIORS.items() for word in (f"--{name.replace('_', '-')}", *prior)]
    reading = file, "--count", "cases", "--exposure", "people"
    model = "--latent", "gaussian", "--cycle", PERIOD, *priors, "--particles", 32, "--chains", 2, "--no-twist"
    assert cox(tmp_path, *reading, *model, "--iterations", 500) == 0
    assert not (tmp_path / "forecast.csv").exists()
    assert cox(tmp_path, *reading, "--resume", "--iterations", 12_000, "--forecast", 30) == 0
    for name in "samples", "intensity", "cycles", "forecast":
        pd.testing.assert_frame_equal(table(tmp_path, name), getattr(fit, name)())
    assert json.loads((tmp_path / "run.json").read_text())["version"] == 2
    assert "cycle1_sin" in jaxpf.to_arviz(tmp_path).posterior


def test_a_hopeless_run_is_announced_before_it_samples(fit, monkeypatch):
    monkeypatch.setattr("jaxpf.rates.fit.sample", lambda *_: 1 / 0)
    with (
        pytest.raises(ZeroDivisionError),
        pytest.warns(RuntimeWarning, match="all but sure to stick.* with twist=True"),
    ):
        jaxpf.fit_rate(TABLE.assign(cases=TABLE.cases * 2500), **MODEL, **SMALL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gaps": [(25, 45)]}, "The gap from 25 to 45 has events, from 30 to 40"),
        ({"gaps": [(200, 300)]}, "outside the window"),
        ({"gaps": (10, 20)}, "Each of gaps must be a pair"),
        ({"cycles": 20}, "known only to 10, which hides a cycle of 20"),
        ({"cycles": 365}, "longer than the window"),
        ({"cycles": [30, 30]}, "given twice"),
        ({"cycles": "week"}, "the times are plain numbers"),
        ({"forecast": -1}, "must be a positive number"),
        ({"forecast": 1e6}, "Check its unit"),
        ({"bounds": (0, 1)}, "has no bounds"),
        ({"latent": "reflected"}, "prior_tau= is for latent='gaussian'"),
        ({"prior_beta": (0, 1)}, r"prior_beta=\(0.0, 1.0\) needs"),
        ({"iterations": 5, "burn_in": 9}, "burn_in=9 leaves none"),
        ({"gaps": [(45, 25)]}, "The gap from 45 to 25 must end after it starts. Correct gaps="),
        ({"count": "case"}, "no column 'case'. Give count= a position"),
        ({"date_format": "%H"}, "date_format='%H' needs"),
        ({"latent": "spline"}, "Choose from reflected, gaussian"),
        ({"mesh": "events"}, "on the mesh of its own periods"),
        ({"dt": 1000}, "only one step"),
        ({"resume": True}, "with out"),
        ({"colum": "day"}, "no option 'colum'"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        jaxpf.fit_rate(TABLE, **MODEL | options)
    assert "--" not in str(caught.value)


def test_no_message_of_a_fit_spells_a_flag_itself():
    """Only `naming` knows whether the caller is the command."""
    for path in Path(jaxpf.rates.__file__).parent.glob("*.py"):
        lines = [line for line in path.read_text().splitlines() if "for_caller(" not in line]
        assert not re.search(r"(?<![\w-])--[a-z{]", "\n".join(lines)), path.name


def test_a_folder_speaks_to_each_caller_in_its_own_words(tmp_path, capsys):
    (tmp_path / "run.json").write_text("{}")
    with pytest.raises(ValueError, match=r"Use overwrite=True, or another out=\.$"):
        jaxpf.fit_rate(TABLE, out=tmp_path, **MODEL)
    assert refusal(capsys, tmp_path).endswith("Use --overwrite, or another --out.")


def test_lengths_of_time_for_dates():
    events = jaxpf.read_events(pd.to_datetime(["2020-01-01", "2020-03-05"]))
    given = [7, "7", "week", "1w", "168h", "7 days", "10080min", timedelta(weeks=1), pd.Timedelta("7D")]
    assert [as_length(x, events, "") for x in given] == pytest.approx([7] * len(given))
    assert as_length("2years", events, "") == as_length(np.timedelta64(2, "Y"), events, "") == 730.485


@pytest.mark.slow
@pytest.mark.parametrize("latent", ["gaussian", "reflected"])
def test_90_percent_bands_cover_90_percent(latent):
    """With the truth drawn from the prior, coverage is exact. Data sets are independent, which gives its error."""
    generator, days, rows = np.random.default_rng(0), np.arange(60), []
    names = "prior_sigma", "prior_tau" if latent == "gaussian" else "prior_alpha", "prior_beta"
    laws = [(0.8, 0.3), (10, 0.5), (5, 0.5)] if latent == "gaussian" else [(0.3, 0.4), (1, 0.3), (15, 0.4)]
    for seed in range(100):
        sigma, second, beta = generator.lognormal(*np.transpose([(np.log(m), sd) for m, sd in laws]))
        noise, kept = generator.standard_normal(60), np.exp(-1 / second)
        log_rate = -second * (3 - abs((noise[0] + sigma * np.cumsum(noise * (days > 0))) % 6 - 3))
        if latent == "gaussian":
            log_rate = sigma * np.tril(kept ** abs(days[:, None] - days)) @ (noise * np.sqrt(1 - kept**2 * (days > 0)))
        rate = beta * np.exp(log_rate + log_cycle(*generator.standard_normal(2), days, days + 1.0, 7, 0))
        counts = generator.poisson(rate) * ((days < 20) | (days >= 26))
        data, priors = pd.DataFrame({"day": days, "cases": counts})[:50], dict(zip(names, laws, strict=True))
        sizes = {"particles": 256, "twist": False, "chains": 2, "iterations": 3000, "burn_in": 1000, "seed": seed}
        fit = jaxpf.fit_rate(
            data, count="cases", latent=latent, gaps=[(20, 26)], cycles=7, forecast=10, **priors, **sizes
        )
        inside = ((bands := fit.intensity()).q05 < rate) & (rate < bands.q95)
        rows.append([inside[:20].mean(), inside[20:26].mean(), inside[50:].mean()])
    print(latent, np.mean(rows, axis=0), stats.sem(rows))
    assert_exact(rows, 0.9, precision=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "latent"),
    [
        ("data/usgs_2.5_week.csv", None),
        ("data/zika_girardot.csv", None),
        ("data/scedc_catalogue.txt", "gaussian"),
        ("faults/files/aftershock_bursts.csv", "gaussian"),
        (None, None),
    ],
)
def test_the_defaults_mix(shared, name, latent):
    fit = jaxpf.fit_rate(name and shared(name), latent=latent)
    assert fit.summary().r_hat.max() < 1.01
    if latent:
        assert fit.intensity().q50.max() > 1000 * fit.intensity().q50.median()
        assert fit.plot(ax=Figure().subplots()).get_yscale() == "log"


@pytest.mark.slow
def test_a_pause_in_recording_is_pointed_out_and_then_bridged(capsys):
    days = np.sort(np.random.default_rng(0).uniform(0, 100, 300))
    days, options = days[(days < 40) | (days > 60)], {"window": (0, 100), "iterations": 3000, "verbose": True}
    assert jaxpf.fit_rate(days, **options).intensity().q50.min() < 0.5
    assert "give gaps=" in capsys.readouterr().out
    fit = jaxpf.fit_rate(days, gaps=[(40, 60)], **options)
    assert "give gaps=" not in capsys.readouterr().out and "no sign of a poor fit" in repr(fit)
    # 240 events fix a constant rate to 0.2.
    assert abs(fit.intensity().q50 - 3).max() < 0.8


@pytest.mark.slow
def test_counts_in_the_millions_are_followed():
    weeks = np.arange(80)
    rate = 3e6 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.1, 80)))
    cases = np.random.default_rng(1).poisson(rate)
    fit = jaxpf.fit_rate(pd.DataFrame({"week": weeks, "cases": cases}), latent="gaussian", iterations=5000)
    assert not fit.warnings and "times" not in vars(fit.events)
    bands = fit.intensity()
    np.testing.assert_allclose((bands.q95 - bands.q05) / np.sqrt(cases), 2 * 1.645, rtol=0.15)
    assert (abs(bands.q50 - cases) < np.sqrt(cases)).all()


@pytest.mark.slow
def test_bursts_under_the_reflected_model_are_called_hopeless_with_the_advice_that_works(shared, monkeypatch):
    monkeypatch.setattr("jaxpf.rates.fit.sample", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError), pytest.warns(RuntimeWarning, match="sure to stick.* latent='gaussian'"):
        jaxpf.fit_rate(shared("faults/files/aftershock_bursts.csv"))


@pytest.mark.slow
def test_a_short_cycle_in_dated_events_keeps_its_size_and_phase():
    generator = np.random.default_rng(0)
    times = generator.uniform(0, 700, 30_000)
    times = times[generator.random(times.size) < np.exp(0.3 * (np.cos(2 * np.pi * (times - 1.2) / 3.5) - 1))]
    fit = jaxpf.fit_rate(np.datetime64("2020-01-01") + times.astype(int), cycles=3.5, iterations=4000)
    waves = fit.summary().iloc[3:]
    truth = 0.3 * np.array([np.cos(2 * np.pi * 1.2 / 3.5), np.sin(2 * np.pi * 1.2 / 3.5)])
    assert (abs(waves["mean"] - truth) < 4 * waves.sd).all() and waves.sd.max() < 0.012
    assert abs(fit.cycles().peak_q50[0] - pd.Timestamp("2020-01-02T04:48")) < pd.Timedelta("2h")
