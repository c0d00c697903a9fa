"""What a run found, and what to be wary of, in words."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpf.io.tables import format_table
from jaxpf.rates.data import ALPHA, BETA, SIGMA, Data, Floats, offsets, rounding
from jaxpf.rates.diagnostics import Fit, check_fit, summarise
from jaxpf.rates.run import Run
from jaxpf.rates.settings import PARAMETERS

# The usual advice for rank-normalised diagnostics is R-hat under 1.01 and an ESS of 400. Past the second pair of
# limits the estimates are not rough but unreliable.
GOOD_R_HAT, GOOD_ESS = 1.01, 400
BAD_R_HAT, BAD_ESS = 1.05, 100
POOR_FIT = 0.01
SHORT_GAP = 0.25
NOISY_LOG_Z = 3
COARSE_STEP = 0.5
FEW_PATHS = 100


class Findings(NamedTuple):
    """What is computed from a finished run."""

    summary: dict[str, Any]
    intensities: Floats
    fit: Fit | None

    @classmethod
    def of(cls, run: Run) -> "Findings":
        intensities, events = run.intensities(), offsets(run.data.events.times, run.settings.window)
        return cls(summarise(run.samples()), intensities, check_fit(events, run.mesh.edges, intensities))


def describe_data(data: Data) -> str:
    source = f"Simulated with sigma {SIGMA:g}, alpha {ALPHA:g} and beta {BETA:g}"
    lines = [f"{source if data.file is None else printable(data.file)}: {data.events.describe()}"]
    if interval := rounding(data.events.times):
        length = f"{interval:.4g}{_days(data, interval)}"
        lines.append(
            f"Many times are tied, so each is taken as rounded down, and placed at random in the next {length}."
        )
    return "\n".join(lines)


def describe_plan(run: Run) -> str:
    settings, length = run.settings, run.length
    start, end = map(run.data.events.format_time, settings.window)
    priors = ", ".join(f"{name} {m:.3g} ({sd:.3g})" for name, (m, sd) in zip(PARAMETERS, settings.priors, strict=True))
    return (
        f"Window: {start} to {end}, in steps of {settings.dt:.4g}{_days(run.data, settings.dt)} "
        f"({run.mesh.times.size:,} mesh points)\n"
        f"Priors: log-normal with median (sd of log) {priors}\n"
        f"Filter: {settings.particles:,} particles, {settings.resampler}, variance of log Z {run.pilot.variance:.3g}\n"
        f"Chains: {settings.chains} of {length.iterations:,} iterations, the first {length.burn_in:,} dropped"
    )


def describe_findings(run: Run, findings: Findings) -> str:
    table = format_table(findings.summary, {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"})
    rates = ", ".join(f"{rate:.2f}" for rate in acceptance_rates(run))
    fit = findings.fit
    check = "too few events to check" if fit is None else f"KS distance {fit.distance:.3f}, {_p(fit)}"
    verdict = "" if fit is None else ", a poor fit" if fit.p_value < POOR_FIT else ", no sign of a poor fit"
    notes = ["\n" + textwrap.fill(f"Warning: {text}", 110) for text in cautions(run, findings)]
    return "\n".join([table, "", f"Acceptance rates: {rates}", f"Fit by time rescaling: {check}{verdict}", *notes])


def acceptance_rates(run: Run) -> list[float]:
    return (run.state["accepted"] / run.done).tolist()


def cautions(run: Run, findings: Findings) -> Iterator[str]:
    summary, fit = findings.summary, findings.fit
    r_hat, ess = summary["r_hat"].max(), np.min([summary["ess_bulk"], summary["ess_tail"]])
    if not (r_hat <= GOOD_R_HAT and ess >= GOOD_ESS):
        verdict = "have not mixed, so do not trust these results"
        if r_hat <= BAD_R_HAT and ess >= BAD_ESS:
            verdict = "have not mixed fully, so the results are rough"
        evidence = f"R-hat is up to {r_hat:.3f} and ESS down to {ess:.0f}; aim for {GOOD_R_HAT} and {GOOD_ESS}"
        if np.isnan(r_hat + ess):
            evidence = "They moved too little for R-hat and ESS"
        yield f"the chains {verdict}. {evidence}. Go on with --resume --iterations {max(3 * run.done, 3000)}."
    if run.pilot.variance > NOISY_LOG_Z:
        yield (
            f"the likelihood estimate is noisy, which makes chains stick: the variance of log Z is "
            f"{run.pilot.variance:.3g}, and about 1 is best. Start again with more --particles."
        )
    if fit is not None and fit.p_value < POOR_FIT:
        short, expected = (fit.gaps < SHORT_GAP).mean(), -np.expm1(-SHORT_GAP)
        manner = "more evenly spaced" if short < expected else "more clustered"
        yield (
            f"the model fits poorly ({_p(fit)}). The events are {manner} than it allows: {short:.0%} of the rescaled "
            f"gaps are under {SHORT_GAP}, where it expects {expected:.0%}. Read the intensity as a smoothed rate, and "
            "do not rely on its bands."
        )
    sigma, alpha, _ = np.moveaxis(run.samples(), -1, 0)
    if (change := np.median(sigma * alpha) * np.sqrt(run.mesh.times[1:] - run.mesh.times[:-1]).max()) > COARSE_STEP:
        yield f"the rate changes by a factor of about {np.exp(min(change, 20)):.2g} in one step. Try a smaller --dt."
    if len(findings.intensities) < FEW_PATHS:
        yield f"the bands rest on only {len(findings.intensities)} paths. Raise --iterations, or lower --burn-in."


def printable(text: str) -> str:
    return text if text.isprintable() else repr(text)


def _days(data: Data, amount: float) -> str:
    return "" if data.events.origin is None else " day" if amount == 1 else " days"


def _p(fit: Fit) -> str:
    return f"p = {fit.p_value:.2g}" if fit.p_value >= 1e-6 else "p < 1e-6"
