"""One check that every policy, built in or a user's own, should pass."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.core.arrays import floats, ints
from pmab_jax.core.rules import assert_traces_alike, leaves_in_numpy, rule
from pmab_jax.core.streams import seed_key
from pmab_jax.core.types import Tree
from pmab_jax.policies.base import Policy, Problem, standardised

BATCH = 3


def check_policy(policy: Policy, arms: int | None = None, steps: int = 200) -> None:
    """Raise an AssertionError that names the first rule `policy` breaks.

    The rules: it is pure, works under `jit` and `vmap`, keeps its state's shapes and dtypes, pulls
    arms that exist, and holds no NaN. `arms` is by default the number of its periods, or 3.
    """
    import chex

    policy = standardised(policy)
    arms = arms or len(getattr(policy, "periods", None) or range(3))
    problem = Problem(arms, steps, floats(0.3))
    policy.check(problem)
    # Rewards of 0 and 1 bring out ties and zero variances.
    rewards = np.random.default_rng(0).random((BATCH, steps, arms), np.float32)
    rewards[1], rewards[2] = rewards[1].round(), 0
    keys = jax.random.split(seed_key(0), steps)

    def step(policy: Policy, state: Tree, t: Array, row: Array) -> tuple[Tree, Array]:
        arm = jnp.asarray(policy.select(state, t, keys[t]))
        assert arm.shape == () and arm.dtype.kind in "iu", f"select gave {arm.dtype}{arm.shape}"
        return policy.update(state, t, ints(arm), row[arm]), arm

    def play(policy: Policy, rows: Array) -> tuple[Tree, Array]:
        inputs = (jnp.arange(steps, dtype=jnp.int32), rows)
        return jax.lax.scan(lambda state, x: step(policy, state, *x), policy.init(problem), inputs)

    with _rule("run under jit, and select one whole number"):
        start = jax.jit(lambda policy: policy.init(problem))(policy)
        jitted_step = jax.jit(step)
        following, _ = jitted_step(policy, start, ints(0), rewards[0, 0])
    with _rule("keep the shapes and dtypes of its state"):
        chex.assert_trees_all_equal_shapes_and_dtypes(start, following)
    with _rule("be pure: equal inputs give equal outputs, and stay as they were"):
        assert_traces_alike(lambda: play(policy, jnp.asarray(rewards[0])))

        def leaves_its_input(state: Tree) -> None:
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
        assert not any(np.isnan(leaf).any() for leaf in leaves_in_numpy(states)), (
            "its state has one"
        )
    with _rule("choose alike under vmap"):
        _, batched = jax.jit(jax.vmap(play, (None, 0)))(policy, rewards)
        # Rounding may settle a near tie differently, after which runs part for good.
        assert (np.asarray(batched) == pulls)[:, : steps // 10].all(), "the first pulls differ"


_rule = functools.partial(rule, "policy")
