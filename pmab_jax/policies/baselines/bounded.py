"""What policies for rewards between `low` and `high` have in common."""

from jax import Array

from pmab_jax.policies.base import Policy


def to_unit(policy: Policy, reward: Array) -> Array:
    low, high = policy.assumed_reward_range() or (0, 1)
    return (reward - low) / (high - low)


def refuse_delay(policy: Policy) -> None:
    """For a policy that weights rewards by importance."""
    raise ValueError(
        f"{type(policy).__name__} cannot bear a delay: it divides a reward by the chance of its "
        "pull, which has changed by the time a late reward comes. Use delay=0, or another policy."
    )
