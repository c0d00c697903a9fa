"""The chains of `fit_rate` as a method of inference: PMMH, with its draws kept in a `Run`."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import Partial

from jaxpf.inference.driver import Method, in_chunks
from jaxpf.inference.mcmc.chains import Schedule
from jaxpf.inference.metropolis import PMMH
from jaxpf.inference.target import Target
from jaxpf.rates.data import seeded_key
from jaxpf.rates.posterior import Posterior
from jaxpf.rates.request import Request
from jaxpf.rates.result import RateFit
from jaxpf.rates.run import Run, versions
from jaxpf.runtime.system.progress import progress_bar, reporting

# Chains start at draws from the pilot's normal law, made this much wider.
START_SPREAD = 2


@dataclasses.dataclass
class Sampling(Method[RateFit]):
    """Its state is the `Run`. That needs no witness, since it holds its settings and a checksum of its data."""

    run: Run
    advice: str = Method.advice

    name = "fit_rate"

    def start(self, earlier: object) -> Run:
        if not self.run.version_changes() or self.run.done == self.run.length.iterations:
            return self.run
        return dataclasses.replace(
            self.run, history=(*self.run.history, {"from_iteration": self.run.done, **versions()})
        )

    def done(self, state: Run) -> int:
        return state.done

    def advance(self, state: Run, begin: int, stop: int) -> tuple[Run, None]:
        if begin == stop:
            return state, None
        with jax.enable_x64(state.settings.precision == "float64"):
            posterior, chains = self._chains
            before = chains.fresh if state.state is None else chains.fitting(state.state)
            after, (positions, _, paths) = chains.advance(before, begin, stop)
        return state.extended(after, posterior.parameters(positions.astype(float)), paths.astype(np.float32)), None

    def report(self, state: Run, records: None, earlier: RateFit | None) -> RateFit:
        return RateFit(state, None)

    @functools.cached_property
    def _chains(self) -> tuple[Posterior, PMMH]:
        settings, pilot = self.run.settings, self.run.pilot
        posterior, shape = (
            Posterior.build(self.run.mesh, settings, pilot.frame),
            (settings.chains, len(pilot.frame.centre)),
        )
        starts = (START_SPREAD * np.random.default_rng([settings.seed, 1]).standard_normal(shape)).astype(
            settings.precision
        )
        model, log_prior = (Partial(fn, posterior.on_device()) for fn in (Posterior.model, Posterior.log_prior))
        target, _ = Target.of(model, log_prior, starts[0], num_particles=pilot.particles, resampler=settings.resampler)
        # Paths are thinned afterwards: equal draws are promised only for one and the same compiled program.
        schedule, key = Schedule.checked(self.run.length.iterations, 0, 1, None), seeded_key(settings.seed, "chains")
        return posterior, PMMH(key, target, starts, schedule, True, None, pilot.twist, settings.proposal)


def sample(run: Run, request: Request, save: Callable[[RateFit], None] | None, advice: str = Method.advice) -> RateFit:
    """The finished fit. It is saved as it goes, and before a signal stops it."""
    method, length = Sampling(run, advice), run.length.iterations
    with (
        progress_bar(length, "PMMH", request.verbose and request.progress is not True, initial=run.done) as bar,
        reporting(request.progress, length, method.name, run.done) as report,
    ):
        both = lambda count: (bar.update(count), report(count))
        return in_chunks(method, method.start(None), range(length), None, save, both)
