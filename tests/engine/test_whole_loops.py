"""Loops in one kernel, against ordinary ones, whose kernels are dispatched one by one."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import pmab_jax as pm
from pmab_jax.backends import devices, reductions, scatters
from pmab_jax.backends.jaxprs import equations, rewritten
from tests.policies.examples import EXAMPLES

pytestmark = pytest.mark.usefixtures("on_cpu")
KEY = jax.random.key(3)
CLOSE = pm.PeriodicBandit.from_means([[0.5, 0.52], [0.51, 0.5, 0.52], [0.5, 0.52, 0.51, 0.5]], 0.3)
CONSTANT = np.arange(5000, dtype=np.float32) % 7


class Own(pm.Policy):
    """An index policy whose bonus is `work(table, key)`, on a table that depends on its rewards."""

    work: object = pm.static()
    size: int = pm.static(24)

    def init(self, problem):
        return jnp.ones((2, problem.arms), jnp.float32), jnp.zeros(self.size, jnp.float32)

    def select(self, state, t, key):
        (counts, sums), table = state
        bonus = jnp.cos(jnp.real(self.work(table, key)).astype(jnp.float32).ravel()[-1] + counts)
        return jnp.argmax((sums + bonus + jnp.sqrt(counts * jnp.log(t + 1.0))) / counts)

    def update(self, state, t, arm, reward):
        tallies = state[0].at[0, arm].add(1).at[1, arm].add(reward)
        return tallies, state[1].at[(7 * t + arm) % self.size].set(reward)


def square(x):
    return x.reshape(int(x.size**0.5), -1)


# Each has its table's size, and whether a kernel can hold it.
WORK = {
    "nothing": (lambda x, key: x, 24, True),
    "sums": (lambda x, key: 1e5 * x.sum() + 1e5 * (x @ x), 40, True),
    "running sums": (lambda x, key: 1e4 * jnp.cumsum(x), 100, True),
    "softmax": (lambda x, key: 1e6 * jax.nn.softmax(jnp.tanh(x)), 24, True),
    "draws": (lambda x, key: jax.random.normal(jax.random.split(key)[1]), 24, True),
    "choice": (lambda x, key: jax.random.categorical(jax.random.fold_in(key, 2), x), 24, True),
    "complex": (lambda x, key: lax.complex(x, x) * lax.complex(x, 1 - x), 24, True),
    "bits": (lambda x, key: lax.population_count((99 * x).astype(jnp.uint8)), 24, True),
    "half": (lambda x, key: (y := square(x).astype(jnp.bfloat16)) @ y[0], 25, True),
    "matrix and vector": (lambda x, key: square(x) @ square(x)[0], 100, True),
    "large matrix and vector": (lambda x, key: square(x) @ square(x)[0], 2**16, True),
    "long vectors": (lambda x, key: x @ jnp.sin(x), 5000, False),
    "large table": (
        lambda x, key: lax.fori_loop(0, 2, lambda _, y: jnp.sin(y) + x, x),
        2**17,
        True,
    ),
    "many writes": (lambda x, key: x.at[(9 * x).astype(int)].max(x, mode="drop")[:3], 24, True),
    "large constant": (lambda x, key: jnp.asarray(CONSTANT)[x.argmax()] + x[:0].sum(), 24, True),
    "applied": (lambda x, key: x.at[x.argmax()].apply(jnp.exp), 24, False),
    "sort": (lambda x, key: jnp.sort(x), 24, False),
    "solve": (lambda x, key: jnp.linalg.solve(square(x) + 9 * jnp.eye(5), x[:5]), 25, False),
}
SUMMING = ("sums", "running sums", "softmax", "half", "large constant", "matrix and vector")
SUMMING += ("large matrix and vector",)
QUICK = ("nothing",)


def assert_alike_at_any_width(policy, horizon, widths):
    def numbers(runs):
        result = pm.simulate(KEY, CLOSE, policy, horizon, runs)
        return [np.asarray(x) for x in (result.curve, result.reward, result.pulls)]

    with pytest.MonkeyPatch.context() as patch:
        # Runs that go one by one have longer blocks, whose totals round otherwise.
        if not isinstance(policy, pm.HarmonicThompson):
            patch.setattr(devices, "CPU", devices.CPU._replace(fuses_loops=False))
        ordinary = numbers(64)
    for runs in widths:
        chex.assert_trees_all_equal([x[:64] for x in numbers(runs)], [x[:runs] for x in ordinary])


def is_one_kernel(policy):
    """Whether all the loops of a program for a CPU lie inside one that XLA is to compile whole."""
    with devices.settled_on(devices.profile_for(jax.devices("cpu")[0])):
        program = jax.make_jaxpr(lambda key: pm.simulate(key, CLOSE, policy, 99, 5).regret)(KEY)
    names = [x.primitive.name for x in equations(getattr(program, "jaxpr", program))]
    marks = [
        x
        for x in equations(getattr(program, "jaxpr", program))
        if "small_call" in str(x.params.get("xla_metadata_kvs"))
    ]
    return len(marks) == 1 and names.index("optimization_barrier") < names.index("while")


@pytest.fixture(autouse=True)
def _one_batch(monkeypatch):
    monkeypatch.setattr("pmab_jax.engine.batches.cores", lambda: 1)


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.as_shipped) for x in WORK]
)
def test_a_users_results_do_not_depend_on_the_loop(name):
    work, size, fits = WORK[name]
    jax.clear_caches()
    assert_alike_at_any_width(Own(work, size), 40 if size > 1000 else 2000, (1, 5))
    fits &= not (jax.__version_info__ >= (0, 11) and name in SUMMING)
    assert is_one_kernel(Own(work, size)) == fits


@pytest.mark.as_shipped
@pytest.mark.parametrize(
    "name", [x for x in EXAMPLES if not isinstance(EXAMPLES[x], pm.QuotaPolicy)]
)
def test_nor_do_a_built_in_policys(name):
    assert_alike_at_any_width(
        EXAMPLES[name], 300 if name == "harmonic-thompson" else 5000, (1, 256)
    )


class Clocked(pm.Policy):
    """Its choices hang on the last bits of functions of the step, and of a number by run."""

    rate: float = 0.37

    def init(self, problem):
        return jnp.float32(0)

    def select(self, state, t, key):
        whole = jax.random.randint(key, (), 0, 9, jnp.int32)
        for angle in (self.rate * t + 0.1, 0.37 * t + 0.1):
            terms = jnp.sin(angle) + state, jnp.log1p(angle) + state, jnp.log(angle) * state + 1
            whole += sum(lax.bitcast_convert_type(x, jnp.int32) for x in terms)
            whole += (angle * 1.7 + 0.3).astype(jnp.int32) % (t // 7 - 5)
        return whole % 3

    def update(self, state, t, arm, reward):
        return reward


@pytest.mark.as_shipped
def test_nor_do_those_that_hang_on_the_last_bit():
    assert_alike_at_any_width(Clocked(), 3000, (1, 5, 256))


@pytest.mark.as_shipped
def test_a_kernel_holds_draws_that_xla_would_split_among_threads():
    bandit = pm.families.sinusoids(KEY, (3,) * 100, 0.1)
    pulls = pm.simulate(KEY, bandit, pm.Thompson(), 100, 16).pulls
    assert (pulls == 1).all()


@pytest.mark.slow
def test_steps_outside_jit_compile_nothing_after_the_first(compilations):
    policy = pm.PhaseThompson((2, 3, 4))
    state = policy.init(pm.protocols.Problem(3, 10, 0.3))
    for t in map(jnp.int32, range(2)):
        compilations.clear()
        arm = policy.select(state, t, KEY)
        state = policy.update(state, t, arm, CLOSE.mean(t)[arm])
    assert not compilations and state.counts.sum() == 2


@pytest.mark.slow
def test_a_jax_that_was_not_tried_gets_no_kernels_and_the_user_is_told_once(monkeypatch, caplog):
    with jax.default_device("cpu"):
        expected = pm.simulate(KEY, CLOSE, pm.UCB(), 500)
        assert is_one_kernel(pm.UCB()) and not caplog.records
        monkeypatch.setattr(jax, "__version_info__", (*devices.UNTRIED_JAX, 0))
        jax.clear_caches()
        for _ in range(2):
            chex.assert_trees_all_equal(pm.simulate(KEY, CLOSE, pm.UCB(), 500), expected)
        assert not is_one_kernel(pm.UCB())
    jax.clear_caches()
    assert ["has not been tried" in record.message for record in caplog.records] == [True]


INDICES = [
    lambda i: (i[0], i[1]),
    lambda i: (slice(None), i[0]),
    lambda i: (i, slice(1, 3)),
    lambda i: (i[:, None], i[None]),
]


@settings(max_examples=12)
@given(
    st.sampled_from(["set", "add", "subtract", "multiply", "min", "max"]),
    st.sampled_from(INDICES),
    st.sampled_from(["drop", "clip"]),
    st.sampled_from([(0, 0), (1, None), (None, 0)]),
    st.permutations(range(-6, 7)),
)
def test_a_loop_writes_what_a_scatter_does(method, index, mode, axes, places):
    def write(table, places):
        return getattr(table.at[index(places)], method)(3.0, mode=mode)

    tables = np.arange(80, dtype=np.float32).reshape(4, 4, 5)
    places = np.int32(places[:12]).reshape(4, 3)
    given = [
        x if axis is not None else x[0] for x, axis in zip((tables, places), axes, strict=True)
    ]
    closed = jax.make_jaxpr(jax.vmap(write, axes))(*given)
    looped = rewritten(scatters.as_loop, closed)
    assert not any("scatter" in x.primitive.name for x in equations(looped.jaxpr))
    found, expected = (jax.jit(jax.extend.core.jaxpr_as_fun(x))(*given) for x in (looped, closed))
    assert (found[0] == expected[0]).all()


@settings(max_examples=25)
@given(
    st.sampled_from(["argmax", "argmin", "max", "min", "any", "all", "count_nonzero"]),
    st.sampled_from([((5, 900), 0), ((4, 37, 30), 1), ((4200,), 0), ((4200, 1), 1)]),
    st.sampled_from([0.0, 1.0, np.nan, np.inf, -np.inf]),
    st.integers(0, 99),
)
def test_a_loop_reduces_as_numpy_does(name, layout, odd, seed):
    (shape, axis), random = layout, np.random.default_rng(seed)
    values = random.choice(np.float32([-2, 0, 0, 1, 1, odd]), shape)  # with many ties
    closed = jax.make_jaxpr(lambda x: getattr(jnp, name)(x, axis))(values)
    looped = rewritten(reductions.as_loop, closed)
    assert not any(x.primitive.name.startswith(("arg", "reduce")) for x in equations(looped.jaxpr))
    [found] = jax.jit(jax.extend.core.jaxpr_as_fun(looped))(values)
    np.testing.assert_array_equal(found, getattr(np, name)(values, axis))


@settings(max_examples=30)
@given(
    st.sampled_from(["argmax", "argmin"]),
    st.lists(
        st.sampled_from([-2.0, -0.0, 0.0, 1.0, np.nan, np.inf, -np.inf]), min_size=5, max_size=5
    ),
)
def test_a_lone_run_finds_the_first_best_as_numpy_does(name, scores):
    assert _lone_search(name)(np.float32(scores)[:, None])[0] == getattr(np, name)(scores)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float16])
def test_a_lone_run_searches_other_kinds_of_number_too(dtype):
    assert _lone_search("argmax", dtype)(np.array([[0], [0], [1], [0], [1]], dtype))[0] == 2


@functools.cache
def _lone_search(name, dtype=np.float32):
    closed = jax.make_jaxpr(lambda x: getattr(jnp, name)(x, 0))(np.zeros((5, 1), dtype))
    looped = rewritten(reductions.as_loop, closed)
    assert not any(x.primitive.name == name for x in equations(looped.jaxpr))
    return jax.jit(jax.extend.core.jaxpr_as_fun(looped))
