"""Signs, on the host, that a chain's draws are useless. They are far from all that a careful user would look at."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.inference.results import r_hat
from jaxpf.protocols import Params, Path
from jaxpf.runtime.failure import on_host

# Fewer draws than this say too little to be judged.
MIN_DRAWS = 200
MAX_R_HAT = 1.2


def sticking(samples: Params, log_z: np.ndarray) -> str | None:
    """Whether some chain's draws are a few values, each repeated. `log_z` has axes (chain, draw) at the end."""
    num_draws = log_z.shape[-1]
    tables = [x.reshape(-1, num_draws, x.size // log_z.size) for x in on_host(*jax.tree.leaves(samples))]
    moved = np.any([(x[:, 1:] != x[:, :-1]).any(axis=-1) for x in tables], axis=0)
    for chain, moves in enumerate(moved):
        repeats = np.diff(np.r_[-1, np.flatnonzero(moves), num_draws - 1])
        # As many equally frequent values would be worth as much.
        if num_draws**2 / (repeats**2.0).sum() < min(20, num_draws / 40):
            return (
                f"Chain {chain} is stuck: its {num_draws:,} draws hold {repeats.size:,} distinct values, one of them "
                f"{repeats.max():,} times. The likelihood estimate is probably too noisy. Use enough particles for "
                "log Z to have a variance of about 1 near the posterior mean."
            )
    return None


def disagreement(samples: Params, num_axes: int) -> str | None:
    """Whether the chains, or the halves of a lone one, are far from sharing a law. `num_axes` end in (chain, draw)."""
    for path, leaf in jax.tree.leaves_with_path(samples):
        (draws,) = on_host(leaf)
        num_chains, num_draws = draws.shape[num_axes - 2 : num_axes]
        if num_draws < MIN_DRAWS:
            return None
        values = r_hat(np.moveaxis(draws.astype(float), (num_axes - 2, num_axes - 1), (0, 1)))
        if (worst := np.nan_to_num(values, posinf=np.inf).max(initial=0)) > MAX_R_HAT:
            return (
                f"The {'chains' if num_chains > 1 else 'halves of the chain'} disagree: R-hat is {worst:.2f} for "
                f"samples{jax.tree_util.keystr(path)}. Run for longer or with more particles, and look for several "
                "modes or a parameter that is not identified."
            )
    return None


def frozen_paths(path: Path, update_rate: np.ndarray, num_iterations: int) -> str | None:
    """Whether most of a real path almost never changes. A discrete one may simply be certain."""
    is_real = any(jnp.issubdtype(x.dtype, jnp.inexact) for x in jax.tree.leaves(path))
    share = (update_rate < 0.01).mean(axis=-1).max()
    if not is_real or num_iterations < MIN_DRAWS or share <= 0.5:
        return None
    return (
        f"The path hardly moves: at {share:.0%} of the steps, under 1% of the iterations changed it. "
        "Use backward sampling, or more particles."
    )
