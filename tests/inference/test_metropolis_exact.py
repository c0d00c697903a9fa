"""PMMH with two particles, where the joint posterior has a closed form.

The prior of θ is N(0, 1) and the potentials gain a factor exp(θ · s), with s half the sum of the path. So given the
path θ is N(s, 1), and the path's own law is its mass times exp(s² / 2).
"""

import numpy as np

import jaxpf
from tests.two_states import assert_exact, masses, model, paths, repeat, which_path


def test_parameters_and_paths_have_their_joint_law():
    def one_chain(key):
        options = {"num_iterations": 4000, "num_particles": 2, "resampler": "multinomial", "keep_paths": True}
        result = jaxpf.pmmh(key, lambda theta: model(slopes=theta / 2), lambda theta: -(theta**2) / 2, 0.0, **options)
        return result.samples[0], result.paths[0]

    # Chains are independent, so the spread of their means gives the standard error.
    samples, states = repeat(one_chain, 64, batch_size=64)
    law, residuals = masses() * np.exp(paths().sum(axis=1) ** 2 / 8), samples - states.sum(axis=-1) / 2
    assert_exact(which_path(states).mean(axis=1), law / law.sum(), precision=0.004)
    assert_exact(np.c_[residuals.mean(axis=1), (residuals**2).mean(axis=1) / 2], [0, 0.5], precision=0.01)
