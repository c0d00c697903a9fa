"""The paths under which released programs import public names, and pickles and saved results name classes.

When a module that defines a public name, or a class inside a result, moves, its old path goes here.
"""

import importlib
import sys

# Each module, and the paths that it, or a part of it, has had.
MOVED = {
    "distributions.counts": ["distributions.compound"],
    "engine.state": ["engine.reserve", "reserve"],
    "engine.step": ["step"],
    "inference.ascent.diagnostics": ["inference.optimisation.diagnostics"],
    "inference.evaluation": ["inference.tuning"],
    "inference.gibbs": ["inference.chains.gibbs_kernel", "inference.gibbs_chain"],
    "inference.if2.search": ["inference.searches.driver"],
    "inference.mcmc.correlated": ["inference.chains.correlated", "inference.correlated"],
    "inference.mcmc.metropolis_kernel": ["inference.chain", "inference.chains.metropolis_kernel"],
    "inference.mcmc.proposals": [
        "inference.adaptation",
        "inference.chains.adaptation",
        "inference.chains.anchors",
        "inference.chains.mixture",
    ],
    "inference.mcmc.students": ["inference.chains.students"],
    "inference.parameters": ["inference.constraints"],
    "inference.smc2": ["inference.sequential"],
    "inference.smc2.state": ["inference.populations.state"],
    "inference.witness": ["inference.populations.rows"],
    "io.events.options": ["io.events.notes"],
    "io.events.result": ["io.events.periods", "io.events.rounding"],
    "limit.process": ["limit.result"],
    "models.clock": ["models.sub_steps"],
    "models.kalman_states": ["models.linear_part"],
    "models.observations": ["models.columns"],
    "randomness.noise": ["noise"],
    "rates.findings": ["rates.cycles", "rates.diagnostics", "rates.forecast"],
    "resampling.weights": ["weights"],
    "runtime.system.files": ["io.atomic"],
    "smoothing.online": ["smoothing.additive", "smoothing.lagged"],
}

for old, new in ((old, new) for new, olds in MOVED.items() for old in olds):
    parent, _, name = f"jaxpf.{old}".rpartition(".")
    sys.modules[f"jaxpf.{old}"] = module = importlib.import_module(f"jaxpf.{new}")
    if parent in sys.modules:
        setattr(sys.modules[parent], name, module)
