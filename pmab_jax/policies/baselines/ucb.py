"""Upper confidence bounds: with no seasons, by phase, and by phase of the joint period."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pmab_jax.core.arrays import floats, ints, joint_period
from pmab_jax.core.checks import NON_NEGATIVE
from pmab_jax.core.pytree import parameter, with_fields
from pmab_jax.core.types import Number, Step
from pmab_jax.protocols.index import IndexPolicy, Seasonless
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.tallies import ArmStatistics, Tallies, TallyPolicy
from pmab_jax.protocols.true_periods import told_periods

MOST_LCM_CELLS = 10_000_000


def log_epoch(t: Step) -> Array:
    """ln t, with time counted from 1."""
    return jnp.log(floats(t) + 1)


def upper_bound(sums: Array, counts: Array, sigma: Array, width: Number) -> Array:
    """mean + sigma * sqrt(width / count), with one division."""
    return (sums + sigma * jnp.sqrt(width * counts)) / counts


class _UpperBound(TallyPolicy):
    exploration: Number = parameter(2.0, NON_NEGATIVE)
    sigma: Number | None = parameter(None, NON_NEGATIVE)

    def index(self, arm: ArmStatistics, t: Step) -> Array:
        return upper_bound(arm.total, arm.count, arm.sigma, self.exploration * log_epoch(t))


class UCB(_UpperBound, Seasonless):
    """The upper confidence bound policy. It ignores seasons.

    It tries each arm once, then pulls the best of `mean + sigma sqrt(c ln t / count)`. Ties are
    drawn for.

    Source: UCB1 of Auer, Cesa-Bianchi and Fischer (2002), scaled by sigma.

    Args:
        exploration: the weight c of the bonus, 0 or more. Default 2.0.
        sigma: the noise's standard deviation. None means the bandit's.

    Raises:
        ValueError: if a field is out of range.

    Example:
        >>> import pmab_jax as pm
        >>> pm.UCB().replace(exploration=0.5).exploration
        0.5
    """


class PhaseUCB(_UpperBound, IndexPolicy):
    """`UCB` for known periods, with a mean and a count for each phase of each arm.

    It pulls the best of `mean + sigma sqrt(c ln t / count)`, at each arm's own present phase. Ties
    are drawn for.

    Source: with equal periods it is one UCB a phase, as in the last appendix of Chen, Wang and Wang
    (2021).

    Args:
        periods: [K] each arm's period, or "true" for each instance's own. None is for the player of
            a `Staged`, which is given estimates.
        exploration: the weight c of the bonus, 0 or more. Default 2.0.
        sigma: the noise's standard deviation. None means the bandit's.

    Raises:
        ValueError: if a field is out of range.

    Example:
        >>> import jax
        >>> import pmab_jax as pm
        >>> key = jax.random.key(0)
        >>> bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], sigma=0.1)
        >>> bool(pm.simulate(key, bandit, pm.PhaseUCB((2, 3)), 1000, 8).regret.mean() < 10)
        True
    """

    _needs_periods: ClassVar[bool] = True


class LcmUCB(_UpperBound, IndexPolicy):
    """One `UCB` for each phase of the periods' least common multiple (LCM).

    It pulls the best of `mean + sigma sqrt(c ln t / count)`, among the steps equal to t modulo the
    LCM. Ties are drawn for. K times the LCM is at most 10^7.

    Source: section 3.2 of Chen, Wang and Wang (2021), which argues against it.

    Args:
        periods: [K] each arm's period. It must be given, or be "true" for each instance's own.
        exploration: the weight c of the bonus, 0 or more. Default 2.0.
        sigma: the noise's standard deviation. None means the bandit's.

    Raises:
        ValueError: if a field is out of range.
    """

    _needs_periods: ClassVar[bool] = True
    _follows_joint_period: ClassVar[bool] = True
    accepts_traced_horizon: ClassVar[bool] = True
    broadcasts_over_runs: ClassVar[bool] = True
    broadcasts_over_parameters: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.periods is None:
            raise ValueError("LcmUCB must be told its periods, one period an arm.")
        super().__post_init__()
        if sum(cycles := self._cycles() or ()) > MOST_LCM_CELLS:
            raise ValueError(
                f"The LCM of these periods is {cycles[0]:,}: too large for memory, as arms "
                f"x LCM is at most {MOST_LCM_CELLS:,}. PhaseUCB needs only the periods' sum."
            )

    def init(self, problem: Problem) -> Tallies:
        if self.periods == "true":
            joint = jnp.full(problem.arms, joint_period(ints(told_periods(problem))))
            problem = with_fields(problem, periods=joint)
        return super().init(problem)

    def _cycles(self) -> tuple[int, ...] | None:
        periods = super()._cycles()
        return None if periods is None else (math.lcm(*periods),) * len(periods)
