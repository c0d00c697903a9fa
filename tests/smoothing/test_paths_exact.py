"""Weighted by Ẑ, a path from any method has the smoothing law, even with two particles."""

import functools

import pytest

import jaxpf
from tests.two_states import assert_unbiased, masses, model, repeat, which_path

METHODS = "mcmc", "exact", "genealogy"


@functools.cache
def runs():
    """One program for all methods, which share their filter."""
    chain = model()

    def one(key, method):
        run = jaxpf.smooth(key, chain, 2, num_paths=2, method=method, resampler="multinomial")
        return run.log_z, which_path(run.paths).mean(axis=0)

    return repeat(lambda key: {method: one(key, method) for method in METHODS}, 250_000)


@pytest.mark.parametrize("method", METHODS)
def test_each_path_has_its_mass(method):
    assert_unbiased(*runs()[method], masses())


@pytest.mark.slow
def test_so_it_does_if_the_proposals_are_the_filters_own_resample():
    def one(key):
        run = jaxpf.smooth(key, model(), 3, num_paths=2)
        return run.log_z, which_path(run.paths).mean(axis=0)

    assert_unbiased(*repeat(one, 250_000), masses())
