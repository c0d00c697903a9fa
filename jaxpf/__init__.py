"""Fast, differentiable particle filters in JAX."""

from jaxpf import (  # noqa: F401
    _old_models,
    _old_paths,
    distributions,
    exact,
    limit,
    models,
    online,
    plots,
    resampling,
    smoothing,
    twisting,
)
from jaxpf.filter import FilterResult, particle_filter
from jaxpf.history import History
from jaxpf.inference.comparison import GradientComparison, compare_gradients
from jaxpf.inference.conditional import ConditionalResult, conditional_filter
from jaxpf.inference.driver import Interrupted
from jaxpf.inference.evaluation import LogLikelihood, ParticleChoice, choose_particles, log_likelihood
from jaxpf.inference.fit import FitResult, fit
from jaxpf.inference.gibbs import GibbsResult, particle_gibbs
from jaxpf.inference.information import Information, observed_information
from jaxpf.inference.iterated import IteratedResult, Searches, iterated_filter
from jaxpf.inference.metropolis import PMMHResult, pmmh
from jaxpf.inference.multilevel import multilevel
from jaxpf.inference.multilevel.result import MultilevelResult
from jaxpf.inference.profiles import Profile, profile, profile_interval
from jaxpf.inference.smc2 import SMC2Result, smc2
from jaxpf.inference.storage import load, save
from jaxpf.io import Events, load_chains, read_events, save_chains, to_arviz
from jaxpf.model import FeynmanKac, Panel
from jaxpf.rates.fit import fit_rate
from jaxpf.rates.result import RateFit
from jaxpf.replicates import replicate
from jaxpf.runtime.configuration import configure
from jaxpf.smoothing.paths import SmoothResult, smooth
from jaxpf.twisting import twist
from jaxpf.variance import VarianceResult, log_z_variance

__all__ = [
    "ConditionalResult",
    "Events",
    "FeynmanKac",
    "FilterResult",
    "FitResult",
    "GibbsResult",
    "GradientComparison",
    "History",
    "Information",
    "Interrupted",
    "IteratedResult",
    "LogLikelihood",
    "MultilevelResult",
    "PMMHResult",
    "Panel",
    "ParticleChoice",
    "Profile",
    "RateFit",
    "SMC2Result",
    "Searches",
    "SmoothResult",
    "VarianceResult",
    "choose_particles",
    "compare_gradients",
    "conditional_filter",
    "configure",
    "distributions",
    "exact",
    "fit",
    "fit_rate",
    "iterated_filter",
    "limit",
    "load",
    "load_chains",
    "log_likelihood",
    "log_z_variance",
    "models",
    "multilevel",
    "observed_information",
    "online",
    "particle_filter",
    "particle_gibbs",
    "plots",
    "pmmh",
    "profile",
    "profile_interval",
    "read_events",
    "replicate",
    "resampling",
    "save",
    "save_chains",
    "smc2",
    "smooth",
    "smoothing",
    "to_arviz",
    "twist",
    "twisting",
]
