"""The report in words: a run's data, plan and findings, and warnings that say what to do about each doubt."""

import textwrap
from collections.abc import Iterable, Iterator

import numpy as np

from jaxpf.io.events import Events, rounding_of
from jaxpf.io.tables import format_table
from jaxpf.rates.data import ALPHA, BETA, SIGMA, Data
from jaxpf.rates.findings import Effect, Findings, Fit, Future
from jaxpf.rates.pilot import COARSE_STEP, NOISY
from jaxpf.rates.posterior import latent_of
from jaxpf.rates.run import Run
from jaxpf.runtime.system.naming import argument, for_caller

WIDTH = 110
# A silence is pointed out if it is this many times the mean gap of the events on each side of it.
LONG_SILENCE, NEIGHBOURS = 25, 20

# The usual advice for rank-normalised diagnostics is R-hat under 1.01 and an ESS of 400. Past the second pair of
# limits the estimates are not rough but unreliable.
GOOD_R_HAT, GOOD_ESS = 1.01, 400
BAD_R_HAT, BAD_ESS = 1.05, 100
HOPELESS = 10
POOR_FIT = 0.01
SHORT_GAP = 0.25
FEW_PATHS = 100


def describe_data(data: Data) -> str:
    source = f"Simulated with sigma {SIGMA:g}, alpha {ALPHA:g} and beta {BETA:g}"
    lines = [f"{source if data.file is None else printable(data.file)}: {data.events.describe()}"]
    notes = list(data.events.notes)
    if rounding := rounding_of(data.events):
        unit = rounding.unit if rounding.unit.isalpha() else f"interval of {rounding.unit}"
        notes.append(f"Many times are tied, so each is taken as rounded, and placed at random in its own {unit}.")
    return "\n".join([*lines, *(textwrap.fill(note, WIDTH) for note in notes)])


def describe_plan(run: Run) -> str:
    settings, length, events = run.settings, run.length, run.data.events
    start, end = map(events.format_time, settings.window)
    named = zip(settings.parameters, settings.priors, strict=False)
    priors = ", ".join(f"{name} {median:.3g} ({sd:.3g})" for name, (median, sd) in named)
    is_refined = settings.mesh == "adaptive" and run.mesh.times.size > run.mesh.edges[-1] / settings.dt + 2
    steps = _length(events, settings.dt) + ", less in bursts" * bool(is_refined)
    lines = [
        f"Window: {start} to {end}, in steps of {steps} ({run.mesh.times.size:,} mesh points)",
        *(f"Not observed: {' to '.join(map(events.format_time, gap))}" for gap in settings.gaps),
        *_silence(run),
        f"Priors: log-normal with median (sd of log) {priors}",
        f"Filter: {settings.particles:,} particles, {'twisted, ' * run.pilot.twist}{settings.resampler}, "
        f"variance of log Z {run.pilot.variance:.3g}",
        f"Chains: {settings.chains} of {length.iterations:,} iterations, the first {length.burn_in:,} dropped",
    ]
    return "\n".join([*lines, *_warnings(cautions_of_pilot(run))])


def describe_findings(run: Run, findings: Findings) -> str:
    table = format_table(findings.summary, {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"})
    rates, fit, events = ", ".join(f"{rate:.2f}" for rate in run.acceptance_rates()), findings.fit, run.data.events
    method = "time rescaling" if events.periods is None else "the counts' quantiles"
    check = "too few events to check" if fit is None else f"KS distance {fit.distance:.3f}, {_p_text(fit)}"
    outcome = "" if fit is None else ", a poor fit" if fit.p_value < POOR_FIT else ", no sign of a poor fit"
    sentences = [f"Rates are in {rate_unit(events)}."] if events.num_trials > 1 or _has_exposure(events) else []
    if run.settings.latent == "gaussian" and findings.summary["q95"][1] < run.settings.dt:
        sentences.append("tau is shorter than a step, so read sigma and tau as describing this mesh, and no finer one.")
    sentences += [_cycle(run, effect) for effect in findings.effects]
    sentences += [] if findings.future is None else [_forecast(run, findings.future)]
    lines = [table, "", f"Acceptance rates: {rates}", f"Fit by {method}: {check}{outcome}"]
    return "\n".join([*lines, *(textwrap.fill(x, WIDTH) for x in sentences), *_warnings(cautions(run, findings))])


def rate_unit(events: Events) -> str:
    unit = "events per day" if events.origin else "events per unit of time"
    return unit + " and unit of exposure" * _has_exposure(events) + " in one trial" * (events.num_trials > 1)


def printable(text: str) -> str:
    return text if text.isprintable() else repr(text)


def _has_exposure(events: Events) -> bool:
    return events.periods is not None and events.periods.exposure is not None


def _warnings(texts: Iterable[str]) -> list[str]:
    return ["\n" + textwrap.fill(f"Warning: {text}", WIDTH, break_on_hyphens=False) for text in texts]


def _length(events: Events, amount: float) -> str:
    return f"{amount:.4g}" + ("" if events.origin is None else " day" if amount == 1 else " days")


def _silence(run: Run) -> list[str]:
    """The model cannot tell a pause in recording from a fall in the rate, so the user is asked."""
    events, n = run.data.events, NEIGHBOURS
    if events.periods is not None or len(events) < 2 * n + 2:
        return []
    times = events.times
    starts, ends = (rounding_of(events) or (times, times))[:2]
    since, until = ends[n : -n - 1], starts[n + 1 : -n]
    paces = np.maximum(since - starts[: -2 * n - 1], ends[2 * n + 1 :] - until) / n
    is_marked = np.any([(low < until) & (high > since) for low, high in run.settings.gaps], axis=0)
    ratios = np.where(is_marked | (paces <= 0), 0, (until - since) / np.where(paces > 0, paces, 1))
    # Quiet spells between bursts are many, and a pause in recording stands alone.
    if not 0 < (ratios > LONG_SILENCE).sum() <= 3:
        return []
    low, high = (events.format_time(x[ratios.argmax()]) for x in (since, until))
    fix = for_caller("gaps=[(start, end)]", "--gap START END")
    return [f"Note: there are no events from {low} to {high}. If nothing was observed then, give {fix}."]


def _cycle(run: Run, effect: Effect) -> str:
    events, (low, ratio, high) = run.data.events, effect.ratio
    name = f"Cycle of {_length(events, effect.period)}"
    if not effect.is_clear:
        return f"{name}: no clear sign of it. Its peak is at most {high:.3g} times its trough (95%)."
    peak = run.settings.window[0] + effect.peak[1]
    when = f"{peak:.6g}" if events.origin is None else events.format_time(round(peak * 1440) / 1440)
    return (
        f"{name}: its peak is {ratio:.3g} times its trough (90%: {low:.3g} to {high:.3g}). It first peaks at {when}, "
        f"give or take {_length(events, float(f'{np.ptp(effect.peak) / 2:.2g}'))}."
    )


def _forecast(run: Run, future: Future) -> str:
    events, (low, middle, high) = run.data.events, np.quantile(future.counts, [0.05, 0.5, 0.95], method="inverted_cdf")
    given = " in one trial" * (events.num_trials > 1) + ", at the last exposure" * _has_exposure(events)
    return (
        f"Forecast: expect {middle:,.0f} events in the next {_length(events, run.length.forecast or 0)}{given} "
        f"(90%: {low:,.0f} to {high:,.0f}; mean {future.expected.mean():,.1f})."
    )


def cautions_of_pilot(run: Run) -> Iterator[str]:
    """The warnings that are known before sampling."""
    if (variance := run.pilot.variance) <= NOISY:
        return
    outcome = "these chains are all but sure to stick" if variance > HOPELESS else "the chains may stick"
    yield (
        f"the likelihood estimate is noisy, so {outcome}: the variance of log Z is {variance:.3g}, and about 1 is "
        f"best. Start again with {_remedy(run)}."
    )


def cautions(run: Run, findings: Findings) -> Iterator[str]:
    summary, fit = findings.summary, findings.fit
    r_hat, ess = summary["r_hat"].max(), np.min([summary["ess_bulk"], summary["ess_tail"]])
    if not (r_hat <= GOOD_R_HAT and ess >= GOOD_ESS):
        outcome = "have not mixed, so do not trust these results"
        if r_hat <= BAD_R_HAT and ess >= BAD_ESS:
            outcome = "have not mixed fully, so the results are rough"
        evidence = f"R-hat is up to {r_hat:.3f} and ESS down to {ess:.0f}; aim for {GOOD_R_HAT} and {GOOD_ESS}"
        if np.isnan(r_hat + ess):
            evidence = "They moved too little for R-hat and ESS"
        go_on = f"{for_caller('resume= and', '--resume')} {argument('iterations', max(3 * run.done, 3000))}"
        longer = f" Go on with {go_on}." * (run.pilot.variance <= HOPELESS)
        yield f"the chains {outcome}. {evidence}.{longer}"
    yield from cautions_of_pilot(run)
    if fit is not None and fit.p_value < POOR_FIT:
        yield (
            f"the model fits poorly ({_p_text(fit)}). {_misfit(run, fit)} Read the intensity as a smoothed rate, and "
            "do not rely on its bands."
        )
    # The steps of a table are its own periods, and the adaptive mesh is coarse only where events are few.
    if run.data.events.periods is None and run.settings.mesh != "adaptive":
        changes = latent_of(run.mesh, run.settings).change(np.concatenate(run.samples()), np.diff(run.mesh.times).max())
        if (change := np.median(changes)) > COARSE_STEP:
            yield (
                f"the rate changes by a factor of about {np.exp(min(change, 20)):.2g} in one step. "
                f"Try a smaller {argument('dt')}, or {argument('mesh', 'adaptive')}."
            )
    if len(findings.intensities) < FEW_PATHS:
        fix = f"Raise {argument('iterations')}, or lower {argument('burn_in')}."
        yield f"the bands rest on only {len(findings.intensities)} paths. {fix}"


def _p_text(fit: Fit) -> str:
    return f"p = {fit.p_value:.2g}" if fit.p_value >= 1e-6 else "p < 1e-6"


def _remedy(run: Run) -> str:
    more = f"more {argument('particles')}"
    if run.settings.latent == "reflected":
        first = f"{more}, or " * (run.pilot.variance <= HOPELESS)
        return f"{first}{argument('latent', 'gaussian')}, which can follow bursts and large counts"
    return more if run.pilot.twist else argument("twist", True)


def _misfit(run: Run, fit: Fit) -> str:
    if run.data.events.periods is not None:
        extreme = (abs(np.exp(-fit.gaps) - 0.5) > 0.45).mean()
        return (
            f"The counts vary {'more' if extreme > 0.1 else 'less'} than it allows: {extreme:.0%} of them are outside "
            "their 90% range."
        )
    short, expected = (fit.gaps < SHORT_GAP).mean(), -np.expm1(-SHORT_GAP)
    return (
        f"The events are more {'evenly spaced' if short < expected else 'clustered'} than it allows: {short:.0%} of "
        f"the rescaled gaps are under {SHORT_GAP}, where it expects {expected:.0%}."
    )
