"""Reading what a policy and a bandit declare, once, and choosing the loop that plays them."""

from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from pmab_jax.backends.devices import ACCELERATOR, settled_on
from pmab_jax.core.checks import unknown_name
from pmab_jax.core.code import Code
from pmab_jax.engine.metrics import Metrics
from pmab_jax.engine.result import Spacing, padded_checkpoints
from pmab_jax.protocols import Bandit, IndexPolicy, Policy, Problem, QuotaPolicy
from pmab_jax.protocols.bandit import bandit_code, promised_periods, promises_exact_sums
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.policy import policy_code
from pmab_jax.protocols.rewards import problem_for
from pmab_jax.protocols.shared_opening import SharedOpeningPolicy
from pmab_jax.protocols.stateful import StatefulBandit
from pmab_jax.protocols.true_periods import bound_on_periods

ENGINES = ("auto", "step", "leap")


class Plan(NamedTuple):
    """The static side of a simulation, for which its programs are compiled.

    Attributes:
        engine: "step" or "leap".
        loop: after an opening, a "schedule" is repeated or a "player" is stepped. With "step",
            the policy is stepped from the start.
        why: what keeps it from leaping, if anything does.
        runs_last: whether a stepped policy takes a last axis of runs on its state.
        numbers_by_run: whether its own numbers may then differ by run.
        large_state: whether each run's state is stored in one piece.
        any_horizon: whether `init` takes the horizon as a traced number.
        in_parts: whether the parts of a `ReviewingPolicy` may be called in place of its steps.
        built_in_noise: whether noise can be drawn before the arm is chosen.
        max_period: a bound on the true periods, if the policy is to be told them.
    """

    arms: int
    horizon: int
    engine: str = "step"
    loop: Literal["schedule", "player", "step"] = "step"
    record: bool = False
    report: bool = False
    delay: int = 0
    why: str = ""
    runs_last: bool = False
    numbers_by_run: bool = False
    large_state: bool = False
    any_horizon: bool = False
    in_parts: bool = False
    built_in_noise: bool = False
    code: Code = Code()
    spacing: Spacing = "even"
    metrics: Metrics | None = None
    max_period: int | None = None
    has_bandit_state: bool = False

    @property
    def epochs(self) -> np.ndarray:
        return padded_checkpoints(self.horizon, self.spacing)

    @property
    def sizes_only(self) -> Problem:
        """For asking a policy about its sizes, which cannot depend on sigma."""
        periods: Any = np.ones(self.arms, np.int32) if self.max_period else None
        return Problem(self.arms, self.horizon, np.zeros((), np.float32), periods, self.max_period)

    def problem(self, bandit: Bandit) -> Problem:
        """What the policy is told of one instance."""
        return problem_for(bandit, self.arms, self.horizon, self.max_period)


def make_plan(
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    engine: str,
    record: bool,
    report: bool,
    delay: int,
    spacing: Spacing,
    metrics: Metrics | None,
) -> Plan:
    if engine not in ENGINES:
        raise unknown_name("engine", engine, ENGINES)
    player = policy.stepped_player() if isinstance(policy, SharedOpeningPolicy) else None
    has_state = isinstance(bandit, StatefulBandit)
    hindrance = _why_no_schedule(policy, player, report, delay)
    hindrance = hindrance or "a bandit with a state must take every step" * has_state
    why = hindrance or _why_no_leap(bandit, record, metrics)
    if engine == "leap" and why:
        raise ValueError(f'engine="leap" is not possible: {why}. Use "step" or "auto".')
    # A leap never takes more iterations than stepping, and draws less in each.
    engine = "step" if why or engine == "step" else "leap"
    plan = Plan(bandit.arms, horizon, engine, "step", bool(record), bool(report), delay, why)
    plan = plan._replace(spacing=spacing, metrics=metrics, has_bandit_state=has_state)
    plan = plan._replace(max_period=bound_on_periods(bandit, policy))
    plan = plan._replace(
        built_in_noise=declares(bandit, "_has_built_in_noise"), code=code_of(bandit, policy, plan)
    )
    if not hindrance:
        return plan._replace(loop="schedule")
    opens_apart = declares(policy, "stepped_player") and declares(policy, "_shares_estimates")
    if player is not None and opens_apart and not (report or delay or has_state):
        # Defaults of its own may depend on the estimates, which differ from run to run.
        any_horizon = declares(player, "accepts_traced_horizon") and declares(
            player, "_has_no_defaults"
        )
        return plan._replace(
            loop="player", large_state=player.has_large_state, any_horizon=any_horizon
        )
    # An array among its numbers could not be told from an axis of runs.
    has_arrays = any(map(np.ndim, jax.tree.leaves(policy)))
    return plan._replace(
        runs_last=declares(policy, "broadcasts_over_runs")
        and not (has_arrays and isinstance(policy, IndexPolicy))
        and not plan.max_period,  # the promise is for periods that all runs share
        numbers_by_run=declares(policy, "broadcasts_over_parameters") and not has_arrays,
        large_state=policy.has_large_state,
        any_horizon=declares(policy, "accepts_traced_horizon"),
        in_parts=declares(policy, "_plays_in_parts"),
    )


def code_of(bandit: Bandit, policy: Policy, plan: Plan) -> Code:
    with settled_on(ACCELERATOR):  # on any device, since this profile adds no hints to a trace
        of_policy = policy_code(policy, plan.sizes_only, plan.report, plan.delay)
        of_metrics = plan.metrics.code(plan.arms) if plan.metrics else Code()
        return bandit_code(bandit).plus(of_policy).plus(of_metrics)


def _why_no_schedule(policy: Policy, player: Policy | None, report: bool, delay: int) -> str:
    name = type(policy).__name__
    if not isinstance(policy, QuotaPolicy):
        return f"only a QuotaPolicy, such as TwoStage, can leap, not {name}"
    if player is not None:
        return f"{name} has a player with no schedule, and only one such as Tournament can leap"
    if not declares(policy, "_follows_its_stages"):
        return f"{name} has its own init, select or update, so it may not follow its schedule"
    if report and not declares(policy, "_reports_its_periods"):
        return f"{name}'s own report needs its state at every checkpoint"
    return "late rewards change the choices at any step" if delay else ""


def _why_no_leap(bandit: Bandit, record: bool, metrics: Metrics | None) -> str:
    name = type(bandit).__name__
    if promised_periods(bandit) is None:
        return f"{name} does not promise by repeats_every that its means repeat, as no table does"
    if not promises_exact_sums(bandit):
        return f"leaping is exact for Gaussian noise only, which {name} does not promise here"
    if metrics:
        return "metrics see every step"
    return "record=True asks for every step" if record else ""
