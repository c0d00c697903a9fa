"""The paths under which released pickles name the classes inside results.

A pickle finds a class by importing its module. When a module that defines such a class moves, its old path goes here.
"""

import importlib
import sys

MOVED = {
    "jaxpf.inference.adaptation": "jaxpf.inference.chains.adaptation",
    "jaxpf.inference.chain": "jaxpf.inference.chains.metropolis_kernel",
    "jaxpf.inference.correlated": "jaxpf.inference.chains.correlated",
    "jaxpf.inference.gibbs_chain": "jaxpf.inference.chains.gibbs_kernel",
    "jaxpf.noise": "jaxpf.randomness.noise",
    "jaxpf.reserve": "jaxpf.engine.reserve",
    "jaxpf.step": "jaxpf.engine.step",
    "jaxpf.weights": "jaxpf.resampling.weights",
}

for old, new in MOVED.items():
    parent, _, name = old.rpartition(".")
    sys.modules[old] = importlib.import_module(new)
    setattr(sys.modules[parent], name, sys.modules[old])
