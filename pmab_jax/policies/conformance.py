"""One check that every policy, built in or a user's own, should pass."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.core.arrays import floats, ints
from pmab_jax.core.streams import raw_numbers
from pmab_jax.policies.base import Policy, Problem, standardised

BATCH = 3


def check_policy(policy: Policy, arms: int | None = None, steps: int = 200) -> None:
    """Raise an AssertionError that names the first rule `policy` breaks.

    The rules: it is pure, works under `jit` and `vmap`, keeps its state's shapes and dtypes, pulls
    arms that exist, and holds no NaN. `arms` is by default the number of its periods, or 3.
    """
    policy = standardised(policy)
    arms = arms or len(vars(policy).get("periods") or range(3))
    problem = Problem(arms, steps, floats(0.3))
    policy.check(problem)
    # Rewards of 0 and 1 bring out ties and zero variances.
    rewards = np.random.default_rng(0).random((BATCH, steps, arms), np.float32)
    rewards[1], rewards[2] = rewards[1].round(), 0
    keys = jax.random.split(jax.random.key(0), steps)

    def step(policy: Policy, state: Any, t: Array, row: Array) -> tuple[Any, Array]:
        arm = jnp.asarray(policy.select(state, t, keys[t]))
        assert arm.shape == () and arm.dtype.kind in "iu", f"select gave {arm.dtype}{arm.shape}"
        return policy.update(state, t, ints(arm), row[arm]), arm

    def play(policy: Policy, rows: Array) -> tuple[Any, Array]:
        inputs = (jnp.arange(steps, dtype=jnp.int32), rows)
        return jax.lax.scan(lambda state, x: step(policy, state, *x), policy.init(problem), inputs)

    with _rule("run under jit, and select one whole number"):
        start = jax.jit(lambda policy: policy.init(problem))(policy)
        jitted_step = jax.jit(step)
        following, _ = jitted_step(policy, start, ints(0), rewards[0, 0])
    with _rule("keep the shapes and dtypes of its state"):
        chex.assert_trees_all_equal_shapes_and_dtypes(start, following)
    with _rule("be pure: equal inputs give equal outputs, and stay as they were"):
        programs = [jax.make_jaxpr(lambda x: play(policy, x))(rewards[0]) for _ in range(2)]
        assert str(programs[0]) == str(programs[1]), "two traces differ"
        chex.assert_trees_all_equal(*(_numbers(program.consts) for program in programs))

        def leaves_its_input(state: Any) -> None:
            before = list(map(id, jax.tree.leaves(state)))
            step(policy, state, ints(0), jnp.asarray(rewards[0, 0]))
            assert before == list(map(id, jax.tree.leaves(state))), "its state changed in place"

        jax.eval_shape(leaves_its_input, start)
    with _rule("pull only arms that exist"):
        pulls, states, state = np.zeros((BATCH, steps), np.int32), [], start
        for run, t in np.ndindex(pulls.shape):
            state = start if t == 0 else state
            state, pulls[run, t] = jitted_step(policy, state, ints(t), rewards[run, t])
            states.append(state)
        assert pulls.min() >= 0 and pulls.max() < arms, f"arms {np.unique(pulls)} of {arms}"
    with _rule("hold no NaN"):
        assert not any(np.isnan(leaf).any() for leaf in _numbers(states)), "its state has one"
    with _rule("choose alike under vmap"):
        _, batched = jax.jit(jax.vmap(play, (None, 0)))(policy, rewards)
        # Rounding may settle a near tie differently, after which runs part for good.
        assert (np.asarray(batched) == pulls)[:, : steps // 10].all(), "the first pulls differ"


def _numbers(tree: Any) -> list[np.ndarray]:
    return [raw_numbers(leaf) for leaf in jax.tree.leaves(tree)]


@contextmanager
def _rule(duty: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"A policy must {duty}. This one does not: {error}") from error
