"""What a learning policy would have earned, by replay with rejection sampling.

The policy is shown the rows in order of time, and learns from one only if it picks the logged arm
(Li, Chu, Langford and Wang, 2011). A row whose arm had the chance q is first dropped unless a coin
with the chance q_min / q says otherwise, which makes the rest a uniform log.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.backends.programs import program
from pmab_jax.core.arrays import host_floats, ints
from pmab_jax.core.checks import MAX_HORIZON
from pmab_jax.core.code import untraced_code
from pmab_jax.core.machine import check_memory
from pmab_jax.core.streams import CHOICE, run_stream, seed_key
from pmab_jax.core.types import State
from pmab_jax.live import programs
from pmab_jax.logs.estimates import PolicyValue, interval
from pmab_jax.logs.log import Log
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.policy import Policy, standardised
from pmab_jax.protocols.problem import Problem

MOST_PULLS = 10**7
RUNS, MOST_WORK = 16, 4 * 10**6  # a long log gets fewer runs, down to two


def replay(
    log: Log, steps: np.ndarray, chances: np.ndarray, policy: Policy, minimize: bool, seed: int
) -> PolicyValue:
    """The mean of several runs, which differ in their coins and in the order of tied times."""
    policy.check_clock()
    rows, rewards = _single_pulls(log)
    # A policy is told the cost's mirror image, which keeps its range.
    told = rewards.min() + rewards.max() - rewards if minimize else rewards
    kept = chances.min() / chances[rows]
    horizon = int(min(max(kept.sum() / len(log.names), steps.max() + 1), MAX_HORIZON))
    problem = Problem(len(log.names), horizon, host_floats(rewards.std() or 1.0))
    parameters = standardised(policy)
    policy.check(problem)
    code = untraced_code(policy)
    with code.in_use():
        shapes = jax.tree.leaves(programs.init.eval_shape(parameters, problem))
    check_memory(4 * sum(x.size * x.dtype.itemsize for x in shapes), "use a smaller policy")
    times = np.zeros(len(rows)) if log.times is None else log.times[rows]
    random, paid = np.random.default_rng(seed), []
    # Rounded up, so that logs of similar sizes share a compilation.
    size = max(1024, 1 << (len(rows) - 1).bit_length())
    for run in range(int(np.clip(MOST_WORK // (kept.sum() + 1), 2, RUNS))):
        shown = random.permutation(np.flatnonzero(random.random(len(rows)) < kept))
        shown = shown[np.argsort(times[shown], kind="stable")]
        columns = (
            steps[rows[shown]].astype(np.int32),
            log.arms[rows[shown]].astype(np.int32),
            told[shown].astype(np.float32),
        )
        stream = jnp.stack(run_stream(seed_key(seed), ints(run), CHOICE))
        padded = tuple(np.pad(x, (0, size - len(x))) for x in columns)
        with code.in_use():
            chosen = np.asarray(_choices(parameters, problem, stream, len(shown), padded))
        chosen = chosen[: len(shown)]
        if (chosen < 0).any():
            raise ValueError(f"{type(policy).__name__} chose no arm: try check_policy on it.")
        paid.append(rewards[shown[chosen == columns[1]]])
    if not (paid := [x for x in paid if len(x)]):
        return PolicyValue()
    means, count = np.array([x.mean() for x in paid]), float(np.mean([len(x) for x in paid]))
    # The runs share the log, so their mean may be no surer than one of them.
    variance = max(np.concatenate(paid).var() / count, means.var())
    return PolicyValue(means.mean(), *interval(log, means.mean(), variance, count), count, count)


def _single_pulls(log: Log) -> tuple[np.ndarray, np.ndarray]:
    """Each pull's row and reward."""
    if log.trials is None:
        return np.arange(len(log.arms)), log.rewards
    if not log.is_binary or log.trials.sum() > MOST_PULLS:
        raise ValueError(
            f"A learning policy needs single pulls, and totals give them only for {MOST_PULLS:,} "
            "rewards of 0 or 1. If they count successes, name their column with --success."
        )
    rows = np.repeat(np.arange(len(log.arms)), log.trials.astype(int))
    places = np.arange(len(rows)) - (log.trials.cumsum() - log.trials)[rows]
    return rows, 1.0 * (places < log.rewards[rows])


def _skipped(policy: Policy, state: State, t: Array, steps: Array) -> State:
    try:
        return policy.skip(state, t, steps)  # type: ignore[arg-type]
    except jax.errors.JAXTypeError:
        raise ValueError(
            f"Replay compiles {type(policy).__name__}.skip, so it cannot branch on t or steps in "
            "Python: use jnp.where."
        ) from None


@program(static=0)
def _choices(
    policy: Policy, problem: Problem, stream: Array, count: Array, rows: tuple[Array, Array, Array]
) -> Array:
    """The arm that the policy picks for each of the first `count` rows."""
    available = jnp.ones(problem.arms, bool)

    def show(row: Array, now: tuple) -> tuple:
        state, before, chosen = now
        t, arm, reward = (column[row] for column in rows)
        if not declares(policy, "_ignores_skips"):
            state = _skipped(policy, state, before, jnp.maximum(t - before, 0))
        request = jnp.stack([0 * row, row]).astype(jnp.uint32)
        choice = ints(programs.choose(policy, state, t, stream, request, available))
        # A loop that runs once or not at all, since `cond` would copy the state at every row.
        state = lax.fori_loop(
            ints(0), ints(choice == arm), lambda _, x: policy.observe(x, t, arm, reward, t), state
        )
        return state, jnp.maximum(t, before), chosen.at[row].set(choice)

    first = (policy.init(problem), ints(0), jnp.zeros_like(rows[1]))
    return lax.fori_loop(ints(0), ints(count), show, first)[2]
