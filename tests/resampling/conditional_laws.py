"""Exact laws of conditional resampling, as {ancestors: probability}: of the real code, and from the definitions."""

import functools
import itertools
from collections import Counter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.randomness.noise import uniform
from jaxpf.resampling.conditional import CONDITIONAL_SCHEMES
from jaxpf.resampling.weights import weigh

BATCH = 512


class GivenDraws(NamedTuple):
    """Stands in for `Draws`, with chosen uniforms."""

    bits: jax.Array
    more: jax.Array

    @property
    def u(self):
        return uniform(self.bits)

    def more_bits(self, size):
        assert size == self.more.size
        return self.more


@functools.cache
def real_law(name, g, parent, slot):
    """The real scheme is a step function of its uniforms. This adds up the volumes of the cells it is constant on."""
    edges = [np.unique(np.r_[0, cuts, 1].clip(0, 1).round(12)) for cuts in _cuts(name, np.array(g, float), parent)]
    cells = np.indices([len(e) - 1 for e in edges]).reshape(len(edges), -1)
    low, high = (np.stack([e[c + end] for e, c in zip(edges, cells, strict=True)], axis=1) for end in (0, 1))
    # Opposite corners must agree, so a cut in the wrong place cannot go unseen.
    corner = np.random.default_rng(0).choice([1e-7, 1 - 1e-7], low.shape)
    ancestors, opposite = (_drive(name, g, parent, slot, low + c * (high - low)) for c in (corner, 1 - corner))
    assert (ancestors == opposite).all()
    shape = (len(g),) * len(g)
    volumes = np.bincount(np.ravel_multi_index(ancestors.T, shape), (high - low).prod(axis=1))
    return {tuple(map(int, np.unravel_index(i, shape))): volumes[i] for i in np.flatnonzero(volumes)}


def _cuts(name, g, parent):
    """For each uniform, the places where the result may change."""
    n, w, death = len(g), g / g.sum(), 1 - g / g.max()
    if name == "multinomial":
        return [[]] + [np.cumsum(w)] * n
    if name == "killing":
        return [np.cumsum(death + (np.arange(n) == parent) / w.max()) / n] + [[d] for d in death] + [np.cumsum(w)] * n
    arcs = np.array(list(itertools.product([0, 1], repeat=n))) @ (n * w)
    return [(arcs[:, None] % 1 + np.arange(n)).ravel() / (n * w[parent])]


def _drive(name, g, parent, slot, uniforms):
    bits = (np.pad(uniforms, [(0, -len(uniforms) % BATCH), (0, 0)]) * 2.0**64).astype(np.uint64)
    with jax.enable_x64(True):
        parts = [_on_bits(name, np.array(g, float), parent, slot, part) for part in np.split(bits, len(bits) // BATCH)]
    return np.concatenate(parts)[: len(uniforms)]


@jax.jit(static_argnums=0)
def _on_bits(name, g, parent, slot, bits):
    scheme, weights = CONDITIONAL_SCHEMES[name], weigh(jnp.log(g))
    return jax.vmap(lambda b: scheme(GivenDraws(b[0], b[1:]), weights, jnp.int32(parent), jnp.int32(slot)))(bits)


@functools.cache
def ordinary_law(name, g):
    """The unconditional scheme, read literally."""
    g = np.array(g, float)
    n, w, law = len(g), g / g.sum(), Counter()
    if name == "systematic_partition":
        order = np.argsort(g > g.mean(), kind="stable")
        cdf = np.cumsum(w[order])
        for low, high in itertools.pairwise(np.unique(np.r_[0, n * cdf % 1, 1].round(12))):
            law[tuple(order[np.searchsorted(cdf, (np.arange(n) + (low + high) / 2) / n)].tolist())] += high - low
        return law
    survival = g / g.max() if name == "killing" else np.zeros(n)
    by_slot = np.diag(survival) + np.outer(1 - survival, w)
    return {a: p for a in itertools.product(range(n), repeat=n) if (p := by_slot[range(n), a].prod())}


def shifted_law(name, g):
    """The ordinary scheme followed by a uniform cyclic shift."""
    law = Counter()
    for (a, p), shift in itertools.product(ordinary_law(name, g).items(), range(len(g))):
        law[a[shift:] + a[:shift]] += p / len(g)
    return law


def defined_law(name, g, parent, slot):
    """The shifted scheme given that `slot` has the ancestor `parent`, by Bayes' rule."""
    law = {a: p for a, p in shifted_law(name, g).items() if a[slot] == parent}
    return {a: p / sum(law.values()) for a, p in law.items()}


@functools.cache
def pinned_law(base, name, g, parent, slot):
    """The mistake: draw from an unconditional law, then overwrite one ancestor."""
    law = Counter()
    for a, p in base(name, g).items():
        law[(*a[:slot], parent, *a[slot + 1 :])] += p
    return law
