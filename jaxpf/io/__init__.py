"""Reading and writing files."""

from jaxpf.io.chains import load_chains, save_chains
from jaxpf.io.events import Events, read_events
from jaxpf.io.inference_data import to_arviz

__all__ = ["Events", "load_chains", "read_events", "save_chains", "to_arviz"]
