"""`save` and `load`, under the names that they have for chains."""

from jaxpf.inference.storage import load, save

save_chains, load_chains = save, load
