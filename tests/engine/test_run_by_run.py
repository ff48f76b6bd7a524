"""Runs whose steps are one kernel, against the same policy stepped side by side."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pmab_jax as pm
from pmab_jax.backends import devices, kernels
from pmab_jax.engine import run_by_run
from pmab_jax.protocols import ReviewingPolicy

pytestmark = [
    pytest.mark.usefixtures("on_cpu"),
    pytest.mark.skipif(
        jax.__version_info__ >= devices.UNTRIED_JAX, reason="this JAX always steps side by side"
    ),
]
KEY, STEPS = jax.random.key(6), run_by_run.BLOCK + 40
BANDIT, POLICY = pm.families.harmonic(KEY, 2, 0.2, periods=(7, 7)), pm.HarmonicThompson(7)


class Empty(pm.HarmonicThompson):
    pass


class Scattering(pm.HarmonicThompson):
    """A single kernel cannot hold this."""

    def arm_scores(self, state, t, draws):
        scores = super().arm_scores(state, t, draws)
        return scores.at[scores.argsort()].add(0.0)


class Forgetful(ReviewingPolicy):
    """Greedy with a little noise, and halves its counts and sums at every 50th pull."""

    def init(self, problem):
        return jnp.ones((2, problem.arms), jnp.float32), jnp.int32(50)

    def random_draws(self, state, key):
        return jax.random.normal(key, state[0][0].shape)

    def arm_scores(self, state, t, draws):
        (counts, sums), _ = state
        return (sums + draws) / counts

    def learn_reward(self, state, t, arm, reward):
        pulled = jax.nn.one_hot(arm, state[0].shape[1])
        return state[0] + jnp.stack([pulled, reward * pulled]), state[1] - 1

    def review_is_due(self, state):
        return state[1] == 0

    def review_state(self, state):
        return jnp.where(state[1] == 0, state[0] / 2, state[0]), jnp.where(
            state[1] == 0, 50, state[1]
        )


class ForgetfulSideBySide(Forgetful):
    def select(self, state, t, key):
        return super().select(state, t, key)


class Hoarding(Forgetful):
    """Its state also has parts that are never changed, never read, or empty."""

    def init(self, problem):
        idle = jnp.arange(9.0), jnp.zeros((0, 3)), jax.random.key(1)
        return *super().init(problem), idle, (jnp.float32(0), jnp.asarray(False))

    def arm_scores(self, state, t, draws):
        return super().arm_scores(state[:2], t, draws)

    def learn_reward(self, state, t, arm, reward):
        latest = reward, jnp.asarray(True)
        return *super().learn_reward(state, t, arm, reward), state[2], latest

    def review_state(self, state):
        return *super().review_state(state), *state[2:]


@pytest.fixture
def play(monkeypatch):
    """`simulate`, which also says whether the runs went one by one."""
    calls, choose = [], run_by_run.choose_arms
    monkeypatch.setattr(run_by_run, "choose_arms", lambda *x: calls.append(x) or choose(*x))

    def simulate(*arguments, **options):
        calls.clear()
        jax.clear_caches()
        return pm.simulate(KEY, *arguments, **options), bool(calls)

    return simulate


@pytest.mark.parametrize(
    ("policy", "twin"),
    [
        pytest.param(Empty(7), Scattering(7), marks=pytest.mark.slow),
        (Forgetful(), ForgetfulSideBySide()),
    ],
)
def test_the_choices_are_those_of_runs_side_by_side(policy, twin, play):
    alone, went_one_by_one = play(BANDIT, policy, STEPS, 4, record=True, report=True)
    together, twin_did = play(BANDIT, twin, STEPS, 4, record=True)
    assert went_one_by_one and not twin_did
    assert (alone.arms == together.arms).all() and len(np.unique(alone.regret)) == 4
    assert np.allclose(alone.curve, together.curve, atol=1e-4)


@pytest.mark.as_shipped
def test_a_kernel_takes_a_state_with_parts_that_it_does_not_use(play):
    hoarding, went_one_by_one = play(BANDIT, Hoarding(), STEPS, 4, record=True)
    plain = pm.simulate(KEY, BANDIT, Forgetful(), STEPS, 4, record=True)
    assert went_one_by_one and (hoarding.arms == plain.arms).all()


@pytest.mark.slow
def test_they_go_one_by_one_under_vmap():
    def regret(exploration):
        return pm.simulate(KEY, BANDIT, POLICY.replace(exploration=exploration), 100, 2).regret

    assert np.allclose(jax.vmap(regret)(np.float32([1, 3])), [regret(1), regret(3)], rtol=1e-5)


@pytest.mark.as_shipped
@pytest.mark.parametrize(("arms", "seasons"), [(1, ()), (300, range(2, 34)), (4096, ())])
def test_the_smallest_and_the_largest_kernel_compile(arms, seasons, play):
    bandit = pm.families.harmonic(KEY, arms, 0.2)
    result, went_one_by_one = play(bandit, pm.HarmonicThompson(seasons), arms + 9, 2)
    assert (result.pulls > 0).all() and (result.pulls.sum(axis=1) == arms + 9).all()
    assert went_one_by_one


def every_kind_of_work(table, x):
    whole = (7 * x).astype(jnp.int32)
    bits = ((whole << 2) >> 1) ^ lax.shift_right_logical(whole, 1) | ~whole & whole % 3
    smooth = [jnp.cos, jnp.sin, jnp.exp, jnp.expm1, jnp.tanh, jax.nn.sigmoid, jax.nn.relu, lax.erf]
    rough = [jnp.abs, jnp.ceil, jnp.floor, jnp.round, jnp.sign, jnp.square, jnp.negative, jnp.flip]
    positive = [jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, lambda y: y**1.5, lambda y: y**3]
    terms = [f(x) for f in smooth + rough] + [f(1 + x * x) for f in positive]
    terms += [lax.erf_inv(jnp.tanh(x) / 2), lax.clamp(0.0, x, 1.0), bits.astype(jnp.float32)]
    terms += [table @ x, x @ table, table.T[bits[0] % 9], x[whole % 9], jnp.pad(x[1:], (1, 0))]
    terms += [jnp.tile(jnp.split(x, 2)[0], 2), lax.scan(lambda a, b: (a + b, a), x[0], x)[1]]
    terms += [
        lax.cond(x[0] > 0, jnp.cos, jnp.sin, x),
        lax.dynamic_update_slice(x, x[:1], whole[:1]),
    ]
    scalars = [
        x.min(),
        x.max(),
        x.sum(),
        x.argmin(),
        x.argmax(),
        (x > 0).any(),
        jnp.isfinite(x).all(),
    ]
    return jnp.tanh(sum(terms) / 50 + sum(y.astype(jnp.float32) for y in scalars) / 5000)


@pytest.mark.as_shipped
def test_a_kernel_holds_every_kind_of_work_that_is_let_in():
    def loop(table, x):
        return lax.fori_loop(0, 3, lambda _, y: every_kind_of_work(table, y), x)

    random = np.random.default_rng(0)
    given = np.float32(random.normal(size=(512, 512)) / 99), np.float32(random.normal(size=512))
    with devices.settled_on(devices.CPU):
        assert kernels.fits_one_kernel(loop, *given)
        for work in (jnp.sort, jnp.fft.fft, jnp.sum, lambda x: x @ x):
            assert not kernels.fits_one_kernel(work, jnp.asarray(given[0]))
    whole = jax.jit(lambda *x: kernels.fused(loop, *x))(*given)
    assert np.allclose(whole, jax.jit(loop)(*given), atol=1e-3)
