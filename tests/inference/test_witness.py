"""A resume is refused if the target has changed, for every kind of model, and is never refused otherwise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf.inference.target import Target
from jaxpf.inference.witness import compared, witness_of
from tests.inference.methods import CASES, INITIAL, Problem, Y
from tests.released import results as released
from tests.released.test_pickles import pickled

pytestmark = pytest.mark.unoptimised
SEEN = {"log_observation": released.log_observe, "initial": released.initial}
TIMES, COUNTS = np.array([1.0, 2.0, 3.0, 5.5]), np.array([3.0, 1000, np.nan, 7])


def process(rate, y=COUNTS, dt=0.5):
    step = lambda key, x, t, dt, u: x + jaxpf.distributions.poisson(key, rate * dt)
    return jaxpf.models.markov_process(TIMES[: len(y)], y, start=0.0, dt=dt, step=step, **SEEN)


def diffusion(rate, y=COUNTS, dt=0.5):
    return jaxpf.models.sde(TIMES[: len(y)], y, dt=dt, drift=lambda x, t: -rate * x, diffusion=released.one, **SEEN)


def panel(rate, y=COUNTS):
    return jaxpf.models.panel(lambda y: released.series(rate * y), np.stack([COUNTS, y]))


def witness(build, prior=lambda rate: -rate, **options):
    return witness_of(*Target.of(build, prior, 1.0, num_particles=2, **options))


@pytest.mark.parametrize(("build", "where"), [(process, "Row 1 has"), (diffusion, "Row . has"), (panel, "of series 1")])
def test_one_more_case_in_a_thousand_is_seen(build, where):
    old = witness(build)
    assert not compared(old, jax.jit(lambda: witness(build))()).is_misfit
    with pytest.raises(ValueError, match=where):
        compared(old, witness(lambda rate: build(rate, COUNTS + np.array([0, 1, 0, 0]))))


@pytest.mark.parametrize("build", [process, diffusion])
def test_later_rows_leave_the_earlier_ones_alone_though_their_gaps_are_longer(build):
    old = witness(lambda rate: build(rate, COUNTS[:3]))
    assert not compared(old, witness(build), old.rows.size).is_misfit
    with pytest.raises(ValueError, match=r"The model has \d+ rows, and the run to resume had"):
        compared(old, witness(build))


def test_a_change_that_the_start_would_hide_is_seen():
    """At a level of 0 both priors are 0, and both models the same."""
    at_zero = lambda scale, width: witness(lambda x: released.build(scale * (x - 1)), lambda x: -width * (x - 1) ** 2)
    old = at_zero(1.0, 1.0)
    for scale, width, what in (2.0, 1.0, "The model has changed"), (1.0, 2.0, "The prior, or"):
        with pytest.raises(ValueError, match=what):
            compared(old, at_zero(scale, width))
    # Another installation may draw other numbers, so there a doubt is only a warning.
    with pytest.warns(RuntimeWarning, match="JAX or jaxpf have changed"):
        compared(old._replace(installation=0, recipe=None), at_zero(2.0, 1.0))


def test_the_order_in_which_jax_lists_constants_does_not_matter():
    old = witness(process)
    assert not compared(old, old._replace(recipe=old.recipe._replace(numbers=old.recipe.numbers[::-1]))).is_misfit


def test_another_proposal_is_no_other_model():
    guided = jaxpf.models.guided(
        plain := released.series(Y), proposal=released.propose, log_proposal=released.log_propose
    )
    assert not compared(witness(lambda rate: plain), witness(lambda rate: guided)).is_misfit


@pytest.mark.slow
def test_under_jit_a_misfit_fails_its_check():
    pmmh = CASES[0]
    first = pmmh(thin_paths=1)
    going_on = jax.jit(lambda y, state: pmmh(on=Problem(y=y), resume=state, thin_paths=1))
    same, other = going_on(Y, first.state), going_on(Y + 1, first.state)
    np.testing.assert_allclose(
        same.samples["level"], pmmh(resume=first.state, thin_paths=1).samples["level"], atol=1e-4
    )
    assert not same.state.witness.is_misfit.any()
    for result in other, going_on(Y + 1, other.state):
        with pytest.raises(ValueError, match="resumed with other data"):
            result.check()
    with pytest.raises(TypeError, match="checkpoint cannot be written under jit"):
        jax.eval_shape(lambda: pmmh(checkpoint="run.npz"))


def test_states_from_before_there_were_witnesses_are_checked_too():
    stored = pickled("a05e8b3")[0]
    shifted = lambda x: dataclasses.replace(model := released.build(x), inputs=model.inputs + jnp.array([30.0, 30, 0]))
    with pytest.raises(ValueError, match="cannot be resumed"):
        released.pmmh(shifted, resume=stored["pmmh"])
    with pytest.raises(ValueError, match="Row 0 has changed"):
        released.smc2(shifted, resume=stored["smc2"])


def switching(chance):
    move = lambda key, x, u: x ^ jax.random.bernoulli(key, chance)
    observe = lambda rate: lambda x, y, u: -((y - rate * x) ** 2)
    first = lambda key, u: jax.random.bernoulli(key)
    return lambda rate: jaxpf.models.state_space(Y[:2], initial=first, transition=move, log_observation=observe(rate))


def test_a_number_that_the_values_do_not_show_is_seen_and_a_rewrite_is_only_doubted():
    below = lambda bound: lambda rate: jnp.where(rate < bound, 0, -jnp.inf)
    old = witness(switching(0.3), below(100.0))
    for chance, bound in (0.299, 100.0), (0.3, 50.0):
        with pytest.raises(ValueError, match="A number in"):
            compared(old, witness(switching(chance), below(bound)))
    with pytest.warns(RuntimeWarning, match="Your functions"):
        compared(old, witness(switching(0.3), lambda rate: jnp.log(rate < 100.0)))


def test_an_update_is_known_by_its_numbers_and_is_never_run_on_a_path_that_is_made_up():
    def run(mean, **options):
        def update(key, p, path):
            jax.debug.callback(lambda path: seen.append(np.ptp(path)), path)
            return p | {"level": jnp.where(jax.random.uniform(key) < 1e-9, mean, p["level"])}

        options |= {"num_iterations": 2, "num_particles": 2, "resampler": "multinomial", "backward_sampling": False}
        return jaxpf.particle_gibbs(Problem().key, Problem().build, update, INITIAL, **options)

    seen = []
    first = run(0.0)
    assert len(seen) == 2 and all(seen)
    with pytest.raises(ValueError, match="A number in"):
        run(3.0, resume=first)


def test_a_number_that_becomes_an_argument_of_jit_is_the_same_number():
    scaled = lambda scale: witness(jax.tree_util.Partial(lambda a, x: released.build(a * x + 0.3), scale))
    assert not compared(scaled(0.7), jax.jit(scaled)(0.7)).is_misfit


def test_the_model_is_probed_only_near_its_start_and_on_its_own_rows():
    def build(rate):
        move = lambda key, x, u: (jax.debug.callback(seen.append, rate), x)[1]
        return jaxpf.models.state_space(COUNTS, transition=move, **SEEN)

    seen = []
    witness(build)
    assert len(seen) == 3 * len(COUNTS) and np.abs(np.array(seen) - 1).max() <= 0.1
