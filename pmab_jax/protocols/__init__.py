"""What a policy or a bandit must do, and what it may declare in order to be played faster."""

from pmab_jax.protocols.bandit import Bandit
from pmab_jax.protocols.estimator import PeriodEstimator
from pmab_jax.protocols.index import IndexPolicy
from pmab_jax.protocols.live import LiveMethods
from pmab_jax.protocols.options import PolicyOptions
from pmab_jax.protocols.policy import Policy, SampledPolicy
from pmab_jax.protocols.problem import Problem
from pmab_jax.protocols.reviews import ReviewingPolicy
from pmab_jax.protocols.schedule import QuotaPolicy, Schedule
from pmab_jax.protocols.shared_opening import SharedOpeningPolicy
from pmab_jax.protocols.stages import SecondStage
from pmab_jax.protocols.tallies import ArmStatistics

__all__ = [
    "ArmStatistics",
    "Bandit",
    "IndexPolicy",
    "LiveMethods",
    "PeriodEstimator",
    "Policy",
    "PolicyOptions",
    "Problem",
    "QuotaPolicy",
    "ReviewingPolicy",
    "SampledPolicy",
    "Schedule",
    "SecondStage",
    "SharedOpeningPolicy",
]
