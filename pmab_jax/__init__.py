"""A batched simulator for multi-armed bandits whose rewards repeat with the seasons."""

from pmab_jax import plots, theory
from pmab_jax import protocols as protocols
from pmab_jax.backends.program_cache import clear_cache
from pmab_jax.bandits import Bandit, HarmonicBandit, PeriodicBandit, ReplayBandit, families
from pmab_jax.bandits.stacking import stack
from pmab_jax.conformance import check_bandit, check_policy
from pmab_jax.core.pytree import parameter, static
from pmab_jax.core.version import __version__ as __version__
from pmab_jax.engine.result import Result
from pmab_jax.engine.simulate import simulate
from pmab_jax.files.tables import read_table
from pmab_jax.gradients.adversary import worst_case
from pmab_jax.gradients.identification import identification_probability
from pmab_jax.gradients.objective import expected_regret, regret_gradient
from pmab_jax.gradients.tuning import tune
from pmab_jax.live.agent import Agent
from pmab_jax.logs.advice import advise
from pmab_jax.logs.evaluation import evaluate
from pmab_jax.logs.log import read_log
from pmab_jax.paper.peak_search import PeakSearch
from pmab_jax.paper.periodogram import periodogram
from pmab_jax.paper.sequential_elimination import SequentialElimination
from pmab_jax.paper.threshold import threshold
from pmab_jax.paper.tournament import Tournament
from pmab_jax.periods.detect import detect_period
from pmab_jax.periods.period_estimate import estimate_period
from pmab_jax.periods.phase_evidence import PhaseEvidence
from pmab_jax.policies.baselines.beta_thompson import BetaThompson
from pmab_jax.policies.baselines.discounted_ucb import DiscountedUCB
from pmab_jax.policies.baselines.epsilon_greedy import EpsilonGreedy
from pmab_jax.policies.baselines.exp3s import Exp3S
from pmab_jax.policies.baselines.explore_then_commit import ExploreThenCommit
from pmab_jax.policies.baselines.kl_ucb import KLUCB
from pmab_jax.policies.baselines.monitored_ucb import MonitoredUCB
from pmab_jax.policies.baselines.moss import MOSS
from pmab_jax.policies.baselines.periodic_exp4 import PeriodicExp4
from pmab_jax.policies.baselines.phase_softmax import PhaseSoftmax
from pmab_jax.policies.baselines.ramanujan_ucb import RamanujanUCB
from pmab_jax.policies.baselines.sliding_window_ucb import SlidingWindowUCB
from pmab_jax.policies.baselines.thompson import PhaseThompson, Thompson
from pmab_jax.policies.baselines.ucb import UCB, LcmUCB, PhaseUCB
from pmab_jax.policies.baselines.uniform import Uniform
from pmab_jax.policies.seasonal.harmonic_thompson import HarmonicThompson
from pmab_jax.policies.seasonal.seasonal_thompson import SeasonalThompson
from pmab_jax.policies.staged import Staged
from pmab_jax.policies.two_stage import TwoStage
from pmab_jax.protocols.estimator import PeriodEstimator
from pmab_jax.protocols.index import IndexPolicy
from pmab_jax.protocols.policy import Policy, SampledPolicy
from pmab_jax.protocols.schedule import QuotaPolicy
from pmab_jax.protocols.stateful import StatefulBandit
from pmab_jax.rollout import rollout
from pmab_jax.sweeps.compare import compare
from pmab_jax.sweeps.exact_curve import regret_over_H
from pmab_jax.sweeps.identification import identification_sweep
from pmab_jax.sweeps.sobol import sobol_indices
from pmab_jax.sweeps.storage.opening import open_sweep
from pmab_jax.sweeps.summary import summarize
from pmab_jax.sweeps.sweep import sweep

__all__ = [
    "KLUCB",
    "MOSS",
    "UCB",
    "Agent",
    "Bandit",
    "BetaThompson",
    "DiscountedUCB",
    "EpsilonGreedy",
    "Exp3S",
    "ExploreThenCommit",
    "HarmonicBandit",
    "HarmonicThompson",
    "IndexPolicy",
    "LcmUCB",
    "MonitoredUCB",
    "PeakSearch",
    "PeriodEstimator",
    "PeriodicBandit",
    "PeriodicExp4",
    "PhaseEvidence",
    "PhaseSoftmax",
    "PhaseThompson",
    "PhaseUCB",
    "Policy",
    "QuotaPolicy",
    "RamanujanUCB",
    "ReplayBandit",
    "Result",
    "SampledPolicy",
    "SeasonalThompson",
    "SequentialElimination",
    "SlidingWindowUCB",
    "Staged",
    "StatefulBandit",
    "Thompson",
    "Tournament",
    "TwoStage",
    "Uniform",
    "advise",
    "check_bandit",
    "check_policy",
    "clear_cache",
    "compare",
    "detect_period",
    "estimate_period",
    "evaluate",
    "expected_regret",
    "families",
    "identification_probability",
    "identification_sweep",
    "open_sweep",
    "parameter",
    "periodogram",
    "plots",
    "read_log",
    "read_table",
    "regret_gradient",
    "regret_over_H",
    "rollout",
    "simulate",
    "sobol_indices",
    "stack",
    "static",
    "summarize",
    "sweep",
    "theory",
    "threshold",
    "tune",
    "worst_case",
]
