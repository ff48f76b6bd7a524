"""The checks that every policy and every bandit, built in or a user's own, should pass."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from pmab_jax.core.arrays import floats, ints, iota
from pmab_jax.core.checks import MAX_HORIZON, whole_number
from pmab_jax.core.streams import CHOICE, NOISE, raw_numbers, run_stream, seed_key
from pmab_jax.protocols.bandit import (
    Bandit,
    bandit_code,
    promised_periods,
    promises_exact_sums,
    sampled_steps,
    standardised_bandit,
)
from pmab_jax.protocols.policy import Policy, policy_code, standardised
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.rewards import first_bandit_state, pull_arm
from pmab_jax.protocols.shared_opening import SharedOpeningPolicy, told
from pmab_jax.protocols.stateful import StatefulBandit
from pmab_jax.protocols.true_periods import wants_true_periods

BATCH = 3
DRAWS = 4096
MOST_PATH_STEPS = 2000  # of a bandit with a state
STRICTNESS = 5.5  # standard errors; a sound bandit passes all but once in a million comparisons


def check_policy(policy: Policy, arms: int | None = None, steps: int = 200) -> None:
    """Test a policy of your own.

    It must be pure, work under `jit` and `vmap`, keep its state's shapes and dtypes, pull arms that
    exist, and hold no NaN.

    Args:
        policy: the policy.
        arms: the number of arms to try. None means that of its periods, or 3.
        steps: how many steps are played. Default 200.

    Raises:
        AssertionError: naming the first rule that is broken.
    """
    import chex

    policy = jax.tree.map(jnp.asarray, standardised(policy))
    is_told = wants_true_periods(policy)
    arms = arms or (3 if is_told else len(getattr(policy, "periods", None) or range(3)))
    problem = Problem(arms, steps, floats(0.3))
    problem = told(problem, ints(np.arange(arms) % 2 + 1), 2) if is_told else problem
    policy.check(problem)
    # Rewards of 0 and 1 bring out ties and zero variances.
    rewards = np.random.default_rng(0).random((BATCH, steps, arms), np.float32)
    rewards[1], rewards[2] = rewards[1].round(), 0
    keys = jax.random.split(seed_key(0), steps)

    if isinstance(policy, SharedOpeningPolicy):
        with _rule("policy", "estimate whole periods, from 1 to its max_period"):
            estimate = jax.jit(lambda policy, rows: policy.periods_from(problem, rows.T))
            for rows in rewards[:, : policy.opening_pulls(problem)]:
                assert (np.asarray(estimate(policy, rows)) >= 1).all(), "one was out of bounds"

    def step(policy: Policy, state: PyTree, t: Array, row: Array) -> tuple[PyTree, Array]:
        arm = jnp.asarray(policy.select(state, t, keys[t]))
        assert arm.shape == () and arm.dtype.kind in "iu", f"select gave {arm.dtype}{arm.shape}"
        return policy.update(state, t, ints(arm), row[arm]), arm

    def play(policy: Policy, rows: Array) -> tuple[PyTree, Array]:
        inputs = (jnp.arange(steps, dtype=jnp.int32), rows)
        return jax.lax.scan(lambda state, x: step(policy, state, *x), policy.init(problem), inputs)

    with _rule("policy", "run under jit, and select one whole number"):
        start = jax.jit(lambda policy: policy.init(problem))(policy)
        jitted_step = jax.jit(step)
        following, _ = jitted_step(policy, start, ints(0), rewards[0, 0])
    with _rule("policy", "have no side effects"):
        policy_code(policy, problem)
    with _rule("policy", "keep the shapes and dtypes of its state"):
        chex.assert_trees_all_equal_shapes_and_dtypes(start, following)
    with _rule("policy", "be pure: equal inputs give equal outputs, and stay as they were"):
        assert_traces_alike(lambda: play(policy, jnp.asarray(rewards[0])))

        def leaves_its_input(state: PyTree) -> None:
            before = list(map(id, jax.tree.leaves(state)))
            step(policy, state, ints(0), jnp.asarray(rewards[0, 0]))
            assert before == list(map(id, jax.tree.leaves(state))), "its state changed in place"

        jax.eval_shape(leaves_its_input, start)
    with _rule("policy", "pull only arms that exist"):
        pulls, states, state = np.zeros((BATCH, steps), np.int32), [], start
        for run, t in np.ndindex(pulls.shape):
            state = start if t == 0 else state
            state, pulls[run, t] = jitted_step(policy, state, ints(t), rewards[run, t])
            states.append(state)
        assert pulls.min() >= 0 and pulls.max() < arms, f"arms {np.unique(pulls)} of {arms}"
    with _rule("policy", "hold no NaN"):
        assert not any(np.isnan(leaf).any() for leaf in leaves_in_numpy(states)), (
            "its state has one"
        )
    with _rule("policy", "choose alike under vmap"):
        _, batched = jax.jit(jax.vmap(play, (None, 0)))(policy, rewards)
        # Rounding may settle a near tie differently, after which runs part for good.
        assert (np.asarray(batched) == pulls)[:, : steps // 10].all(), "the first pulls differ"


def check_bandit(bandit: Bandit, steps: int = 200) -> None:
    """Test a bandit of your own.

    It must be pure, work under `jit` and `vmap`, have finite means, pay them on average, and keep
    the promises that it makes.

    Args:
        bandit: the bandit. Of a batch, the first instance is tested.
        steps: how many steps are looked at. Default 200.

    Raises:
        AssertionError: naming the first rule that is broken.
    """
    import chex

    steps = whole_number("steps", steps, high=MAX_HORIZON)
    with _rule("bandit", "give one mean for each arm, and pass its own check"):
        bandit = standardised_bandit(bandit, steps)
    bandit = jax.tree.map(jnp.asarray, bandit.instance(0) if bandit.instances else bandit)
    if isinstance(bandit, StatefulBandit):
        return _check_paths(bandit, min(steps, MOST_PATH_STEPS))
    times, keys = np.unique(sampled_steps(steps)), jax.random.split(seed_key(0), DRAWS)

    def play(bandit: Bandit, key: Array, t: Array, arm: Array) -> tuple[Array, Array]:
        reward = floats(bandit.draw(key, t, arm))
        assert reward.shape == (), f"draw gave the shape {reward.shape}"
        return floats(bandit.mean(t)), reward

    means_at = jax.jit(lambda bandit, steps: bandit.means_at(steps))
    with _rule("bandit", "run under jit, with no side effects"):
        bandit_code(bandit)
    with _rule("bandit", "run under jit and vmap, and draw one number"):
        means = np.asarray(means_at(bandit, times))
        first, _ = jax.jit(play)(bandit, keys[0], times[-1], np.int32(0))
    with _rule("bandit", "be pure: equal inputs give equal outputs"):
        assert_traces_alike(lambda: play(bandit, keys[0], jnp.int32(0), jnp.int32(0)))
    with _rule("bandit", "have finite means"):
        assert np.isfinite(means).all(), f"see step {times[~np.isfinite(means).all(axis=0)][0]}"
    slack = 1e-4 * np.abs(means).max()
    with _rule("bandit", "give the same means one step at a time as for many"):
        chex.assert_trees_all_close(first, means[:, -1], atol=slack)
    if (periods := promised_periods(bandit)) is not None:
        with _rule("bandit", "repeat as repeats_every says"):
            for period in np.unique(periods):
                assert period >= 1 and period % 1 == 0, f"{period} is no whole number of steps"
                early = times[times <= MAX_HORIZON - period]
                later = np.asarray(means_at(bandit, (early + period).astype(np.int32)))
                arms = np.broadcast_to(periods, len(means)) == period
                gap = np.abs(later - means[:, : len(early)])[arms].max()
                assert gap <= slack, f"means {period} steps apart differ by {gap:.3g}"

    draw = jax.jit(jax.vmap(lambda *given: play(*given)[1], (None, 0, None, None)))
    sigmas = np.broadcast_to(bandit.sigma, len(means))
    for arm in range(len(means)):
        for place in np.unique(np.linspace(0, len(times) - 1, 4).astype(int)):
            paid = np.asarray(draw(bandit, keys, times[place], np.int32(arm)), np.float64)
            where, errors = f"arm {arm} at step {times[place]}", paid - means[arm, place]
            with _rule("bandit", "pay its mean on average"):
                # A reward that is rare may never have been drawn.
                allowed = STRICTNESS * (errors.std() / DRAWS**0.5 + (np.ptp(paid) or 2) / DRAWS)
                assert abs(errors.mean()) <= allowed + slack, (
                    f"{where} is off by {errors.mean():.3g}"
                )
            if promises_exact_sums(bandit):
                with _rule(
                    "bandit", "have normal noise of deviation sigma, as noise_sums_exactly says"
                ):
                    assert _is_normal(errors, float(sigmas[arm]), slack), f"see {where}"


def _check_paths(bandit: StatefulBandit, steps: int) -> None:
    """On many paths, with arms pulled at random. Noise may persist, so paths are the unit."""

    def play(run: Array) -> tuple[Array, Array, Array]:
        noise, choices = (run_stream(seed_key(0), run, purpose) for purpose in (NOISE, CHOICE))

        def step(state: PyTree, t: Array) -> tuple[PyTree, PyTree]:
            arm = ints(choices.uniform(t) * bandit.arms)
            state, means, reward = pull_arm(bandit, state, noise, t, arm)
            return state, (arm, jnp.abs(means).max(), reward - means[arm])

        return jax.lax.scan(step, first_bandit_state(bandit, noise), iota(steps))[1]

    with _rule("bandit", "run under jit and vmap, keep its state's shapes, and pay one number"):
        bandit_code(bandit)
        arms, sizes, errors = map(np.asarray, jax.jit(jax.vmap(play))(iota(DRAWS)))
    with _rule("bandit", "be pure: equal inputs give equal outputs"):
        assert_traces_alike(lambda: play(ints(0)))
    with _rule("bandit", "have finite means and rewards"):
        is_finite = np.isfinite(sizes + errors).all(axis=0)
        assert is_finite.all(), f"see step {is_finite.argmin()}"
    with _rule("bandit", "pay its mean on average"):
        for arm in range(bandit.arms):
            totals = np.where(arms == arm, errors, 0).sum(axis=1, dtype=np.float64)
            pulls = max((arms == arm).sum(axis=1).mean(), 1)
            allowed = STRICTNESS * (totals.std() / DRAWS**0.5 + (np.ptp(errors) or 2) / DRAWS)
            bias = totals.mean() / pulls
            assert abs(bias) <= allowed / pulls + 1e-4 * sizes.max(), (
                f"arm {arm} is off by {bias:.3g}"
            )


def _is_normal(errors: np.ndarray, sigma: float, slack: float) -> bool:
    from scipy import stats

    if sigma <= slack:
        return bool(errors.std() <= 2 * slack)
    return bool(stats.kstest(errors / sigma, "norm").pvalue > 1e-7)


@contextmanager
def _rule(subject: str, duty: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"A {subject} must {duty}. This one does not: {error}") from error


def assert_traces_alike(function: Callable[[], PyTree]) -> None:
    """A function that reads a counter or NumPy's random numbers traces differently each time."""
    import chex

    programs = [jax.make_jaxpr(lambda: function())() for _ in range(2)]
    assert str(programs[0]) == str(programs[1]), "two traces differ"
    chex.assert_trees_all_equal(*(leaves_in_numpy(program.consts) for program in programs))


def leaves_in_numpy(tree: PyTree) -> list[np.ndarray]:
    return [raw_numbers(leaf) for leaf in jax.tree.leaves(tree)]
