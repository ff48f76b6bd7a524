import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmab_jax as pm
from tests.policies.examples import EXAMPLES

COUNTER = itertools.count()


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.quick_cases("phase-ucb", "thompson", "exp3s", "sequential-elimination")
def test_every_policy_conforms(name):
    assert pm.check_policy(EXAMPLES[name]) is None


@pytest.mark.slow
def test_so_does_harmonic_thompson_while_it_learns_seasons():
    with jax.numpy_dtype_promotion("strict"):
        assert pm.check_policy(pm.HarmonicThompson(), steps=45) is None


def test_the_examples_cover_every_exported_policy():
    exported = {x for x in vars(pm).values() if isinstance(x, type) and issubclass(x, pm.Policy)}
    assert exported - {
        pm.Policy,
        pm.IndexPolicy,
        pm.SampledPolicy,
        pm.QuotaPolicy,
        pm.Tournament,
    } == {type(x) for x in EXAMPLES.values()}


class Greedy(pm.Policy):
    def init(self, problem):
        return jnp.zeros(problem.arms)

    def select(self, state, t, key):
        return jnp.argmax(state)

    def update(self, state, t, arm, reward):
        return state.at[arm].add(reward - 0.5)


@pytest.mark.parametrize(
    ("method", "fault", "message"),
    [
        ("select", lambda self, state, t, key: int(state[0]), "run under jit"),
        ("select", lambda self, state, t, key: state[0], "one whole number"),
        ("select", lambda self, state, t, key: t % 4, "arms that exist"),
        ("select", lambda self, state, t, key: (t + next(COUNTER)) % 3, "be pure"),
        ("init", lambda self, problem: jnp.array(np.random.random(3)), "be pure"),
        ("update", lambda self, state, t, arm, reward: jnp.append(state, reward), "shapes"),
        ("update", lambda self, state, t, arm, reward: state + 0 / reward, "no NaN"),
    ],
)
def test_each_fault_is_named(method, fault, message):
    with pytest.raises(AssertionError, match=message):
        pm.check_policy(type("Faulty", (Greedy,), {method: fault})())


def test_changing_the_state_in_place_is_impure():
    class InPlace(pm.Uniform):
        def init(self, problem):
            return {"last": jnp.float32(0)}

        def select(self, state, t, key):
            return t % 3

        def update(self, state, t, arm, reward):
            state["last"] = reward
            return state

    with pytest.raises(AssertionError, match="in place"):
        pm.check_policy(InPlace())
