"""The paths under which released programs import public names, and pickles and saved results name classes.

When a module that defines a public name, or a class inside a result, moves, its old path goes here.
"""

import importlib
import sys

MOVED = {
    "distributions.compound": "distributions.counts",
    "inference.adaptation": "inference.mcmc.adaptation",
    "inference.chain": "inference.mcmc.metropolis_kernel",
    "inference.chains.gibbs_kernel": "inference.gibbs",
    "inference.correlated": "inference.mcmc.correlated",
    "inference.gibbs_chain": "inference.gibbs",
    "inference.optimisation.diagnostics": "inference.ascent.diagnostics",
    "inference.populations.rows": "inference.witness",
    "inference.populations.state": "inference.smc2.state",
    "inference.searches.driver": "inference.if2.search",
    "inference.sequential": "inference.smc2",
    "io.atomic": "runtime.system.files",
    "io.events.notes": "io.events.options",
    "io.events.periods": "io.events.result",
    "io.events.rounding": "io.events.result",
    "limit.result": "limit.process",
    "models.columns": "models.observations",
    "models.sub_steps": "models.clock",
    "noise": "randomness.noise",
    "rates.cycles": "rates.findings",
    "rates.diagnostics": "rates.findings",
    "rates.forecast": "rates.findings",
    "engine.reserve": "engine.noise_buffer",
    "reserve": "engine.noise_buffer",
    "smoothing.additive": "smoothing.online",
    "smoothing.lagged": "smoothing.online",
    "step": "engine.step",
    "weights": "resampling.weights",
}
for name in "adaptation", "anchors", "correlated", "metropolis_kernel", "mixture", "students":
    MOVED[f"inference.chains.{name}"] = f"inference.mcmc.{name}"

for old, new in MOVED.items():
    parent, _, name = f"jaxpf.{old}".rpartition(".")
    sys.modules[f"jaxpf.{old}"] = module = importlib.import_module(f"jaxpf.{new}")
    if parent in sys.modules:
        setattr(sys.modules[parent], name, module)
