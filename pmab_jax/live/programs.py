"""The compiled calls behind an agent. Dispatch, not arithmetic, is what a call costs."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from pmab_jax.core.arrays import first_best, floats, ints, iota, one_hot
from pmab_jax.core.streams import REQUEST, TIES, Stream, uniforms
from pmab_jax.core.types import Key, State, Step
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.policy import Policy, untried_arms
from pmab_jax.protocols.problem import Problem

TRIAL_DRAWS = 4096
MOST_SCORES = 2**22  # that trial requests hold at once


@jax.jit
def init(policy: Policy, problem: Problem) -> State:
    return policy.init(problem)


@jax.jit
def select(policy: Policy, state: State, t: Array, stream: Array) -> Array:
    return ints(policy.select(state, ints(t), Stream(stream[0], stream[1]).key(t)))


@functools.partial(jax.jit, static_argnums=0)
def update_and_select(
    structure: PyTree,
    policy: Policy,
    leaves: tuple[Array, ...],
    step: Int[Array, "3"],
    stream: Array,
) -> tuple[tuple[Array, ...], Array]:
    """`step` packs t, the arm and the reward's bits, so that a step needs one transfer."""
    t, arm, reward = step[0], step[1], lax.bitcast_convert_type(step[2], jnp.float32)
    state = policy.update(jax.tree.unflatten(structure, leaves), t, arm, reward)
    return tuple(jax.tree.leaves(state)), select(policy, state, t + 1, stream)


@jax.jit
def choose(
    policy: Policy,
    state: State,
    t: Array,
    stream: Array,
    request: Array,
    available: Bool[Array, " K"],
) -> Array:
    """The answer to request number `request`, which is two words; -1 if it cannot be given."""
    at_step = Stream(*Stream(stream[0], stream[1]).words(t, REQUEST))
    own = Stream(*at_step.words(request[0]))
    return _choice(policy, state, ints(t), own.key(request[1]), available)


@jax.jit
def chances(
    policy: Policy, state: State, t: Array, available: Bool[Array, " K"]
) -> Float[Array, " K"]:
    keys = Stream(jnp.uint32(0), jnp.uint32(REQUEST)).key(iota(TRIAL_DRAWS))
    together = min(TRIAL_DRAWS, 1 << (MOST_SCORES // len(available)).bit_length() - 1)
    arms = lax.map(
        lambda key: _choice(policy, state, ints(t), key, available), keys, batch_size=together
    )
    # The first bin takes the requests that got no arm.
    return floats(jnp.bincount(arms + 1, length=len(available) + 1)[1:]) / TRIAL_DRAWS


def _choice(policy: Policy, state: State, t: Step, key: Key, available: Array) -> Array:
    # A subclass with its own `select` no longer chooses by its parent's preferences.
    scores = policy.preferences(state, t, key) if declares(policy, "preferences") else None
    if scores is None:
        arm = ints(policy.select(state, t, key))
        return jnp.where((available & one_hot(arm, len(available))).any(), arm, -1)
    # Ties are drawn for, or all the requests at a new phase would try the same arm.
    scores = jnp.where(available, scores, -jnp.inf)
    # XLA may compute the scores twice and round them apart, so the best is also named outright.
    is_best = available & ((scores >= scores.max()) | one_hot(first_best(scores), len(scores)))
    if (untried := untried_arms(policy, state, t, 0)) is not None:
        is_best = jnp.where((is_best & untried).any(), available & untried, is_best)
    return jnp.where(
        is_best.any(), first_best(jnp.where(is_best, uniforms(key, len(available), TIES), -1)), -1
    )


@jax.jit
def observe(
    policy: Policy,
    state: State,
    now: Array,
    count: Array,
    steps: Array,
    arms: Array,
    rewards: Array,
) -> State:
    """Learn the first `count` rows, in order."""

    def learn(row: Array, state: State) -> State:
        return policy.observe(state, steps[row], arms[row], rewards[row], ints(now))

    return lax.fori_loop(ints(0), ints(count), learn, state)


@jax.jit
def beliefs(policy: Policy, state: State, t: Array) -> tuple[Array, Array] | None:
    return policy.beliefs(state, ints(t))
