import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxpf

KEY = jax.random.key(0)


def independent_steps(log_potential):
    draw = lambda key, u: jax.random.normal(key)
    return jaxpf.FeynmanKac(draw, lambda z, x, u: z, log_potential, np.zeros(200), ())


def tilted(slope):
    """Each step's weight has the relative variance exp(slope²) − 1, and so log Z has about 200 times that over N."""
    return independent_steps(Partial(lambda slope, x_prev, x, u: slope * x, slope))


@pytest.mark.slow
def test_the_choice_is_the_fewest_particles_that_meet_the_target():
    # The variance is 56.8 / N: 0.59 at 96 and 0.89 at 64. With 1,000 runs each is 3 standard errors from 0.72 or more.
    choice = jaxpf.choose_particles(KEY, tilted(0.5), target_variance=0.72, num_replicates=1000)
    choice.check()
    assert choice.num_particles == 96 and choice.variance == pytest.approx(0.59, rel=4 * (2 / 1000) ** 0.5)
    assert list(choice.trials) == [64, 96] and range(200)[choice] == 96
    assert jaxpf.choose_particles(KEY, tilted(0.01), num_replicates=1000).num_particles == 8


def test_a_target_out_of_reach_is_reported():
    with pytest.warns(RuntimeWarning, match="With 64 particles the variance of log Z is still"):
        jaxpf.choose_particles(KEY, tilted(1.0), num_replicates=1000, max_particles=64).check()
    impossible = independent_steps(lambda x_prev, x, u: jnp.where(x > 9, 0.0, -jnp.inf))
    with pytest.raises(ValueError, match="fail even with 5 particles"):
        jaxpf.choose_particles(KEY, impossible, max_particles=5).check()
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.eval_shape(lambda key: jaxpf.choose_particles(key, tilted(0.5)).variance, KEY)
