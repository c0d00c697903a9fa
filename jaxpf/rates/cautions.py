"""What to be wary of in a run, and what to do about it."""

from collections.abc import Iterator

import numpy as np

from jaxpf.rates.diagnostics import Fit
from jaxpf.rates.findings import Findings
from jaxpf.rates.pilot import COARSE_STEP, NOISY
from jaxpf.rates.posterior import latent_of
from jaxpf.rates.run import Run

# The usual advice for rank-normalised diagnostics is R-hat under 1.01 and an ESS of 400. Past the second pair of
# limits the estimates are not rough but unreliable.
GOOD_R_HAT, GOOD_ESS = 1.01, 400
BAD_R_HAT, BAD_ESS = 1.05, 100
HOPELESS = 10
POOR_FIT = 0.01
SHORT_GAP = 0.25
FEW_PATHS = 100


def cautions_of_pilot(run: Run) -> Iterator[str]:
    """Those that are known before sampling."""
    if (variance := run.pilot.variance) <= NOISY:
        return
    verdict = "these chains are all but sure to stick" if variance > HOPELESS else "the chains may stick"
    yield (
        f"the likelihood estimate is noisy, so {verdict}: the variance of log Z is {variance:.3g}, and about 1 is "
        f"best. Start again with {_remedy(run)}."
    )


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
        longer = f" Go on with --resume --iterations {max(3 * run.done, 3000)}." * (run.pilot.variance <= HOPELESS)
        yield f"the chains {verdict}. {evidence}.{longer}"
    yield from cautions_of_pilot(run)
    if fit is not None and fit.p_value < POOR_FIT:
        yield (
            f"the model fits poorly ({p_text(fit)}). {_misfit(run, fit)} Read the intensity as a smoothed rate, and "
            "do not rely on its bands."
        )
    # The steps of a table are its own periods, and the adaptive mesh is coarse only where events are few.
    if run.data.events.periods is None and run.settings.mesh != "adaptive":
        step = np.diff(run.mesh.times).max()
        if (
            change := np.median(latent_of(run.mesh, run.settings).change(np.concatenate(run.samples()), step))
        ) > COARSE_STEP:
            yield (
                f"the rate changes by a factor of about {np.exp(min(change, 20)):.2g} in one step. "
                "Try a smaller --dt, or --mesh adaptive."
            )
    if len(findings.intensities) < FEW_PATHS:
        yield f"the bands rest on only {len(findings.intensities)} paths. Raise --iterations, or lower --burn-in."


def p_text(fit: Fit) -> str:
    return f"p = {fit.p_value:.2g}" if fit.p_value >= 1e-6 else "p < 1e-6"


def _remedy(run: Run) -> str:
    if run.settings.latent == "reflected":
        more = "more --particles, or " * (run.pilot.variance <= HOPELESS)
        return f"{more}--latent gaussian, which can follow bursts and large counts"
    return "more --particles" if run.pilot.twist else "--twist"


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
