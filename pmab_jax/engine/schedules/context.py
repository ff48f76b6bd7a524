"""What the two loops for schedules share: a run's fixed facts, its totals and its noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from pmab_jax.core.arrays import NEVER, Sum, floats, ints, iota
from pmab_jax.core.kernels import materialised
from pmab_jax.core.normal import to_normal
from pmab_jax.core.streams import Stream
from pmab_jax.core.types import Periods, Step
from pmab_jax.engine.inputs import InAnyRun
from pmab_jax.engine.request import Plan
from pmab_jax.engine.result import Outcome
from pmab_jax.engine.rewards import rewards_at
from pmab_jax.protocols.bandit import Bandit
from pmab_jax.protocols.schedule import Schedule

NARROW, WIDE = 64, 1024  # slots in a window: short joint periods need only the narrow one
MOST_STEPPED_REPEATS = 4096  # keeps a slot's plain float32 sum of noise accurate


class Start(NamedTuple):
    """A run as its opening ends."""

    n: Int[Array, ""]
    noise: Stream
    schedule: Schedule
    reward: Float[Array, ""]
    curve: Float[Array, " C"]
    valid: Bool[Array, ""]
    periods: Periods  # as the result reports them
    joint_period: Int[Array, ""]  # of the means and the choices
    cell_numbers: Int[Array, " cells"]  # they address the noise of `long_cycles`, so ignore padding


class Totals(NamedTuple):
    """What a run has added up so far. The curve has the regret at each checkpoint."""

    sums: Sum  # regret and reward
    pulls: Int[Array, " K"]
    curve: Float[Array, " C"]
    valid: Bool[Array, ""]


class RunContext(NamedTuple):
    """What stays fixed through a run. The plan's horizon is set only if pulls are recorded."""

    plan: Plan
    bandit: Bandit
    epochs: Int[Array, " C"]
    start: Start
    in_any_run: InAnyRun
    draws_at_once: int  # of noise, when stepping; those past an iteration's end are wasted

    @property
    def leaps(self) -> bool:
        return self.plan.engine == "leap"

    @property
    def first_step(self) -> Step:
        return self.plan.arms * self.start.n

    def first_totals(self) -> Totals:
        start = self.start
        sums = Sum.zeros((2,)).add(jnp.stack([start.curve[-1], start.reward]))
        return Totals(sums, jnp.full(self.plan.arms, start.n), start.curve, start.valid)

    def first_record(self) -> Int[Array, " T"] | None:
        """The opening's pulls, and spare places for a last window that runs past the horizon."""
        steps = self.plan.horizon + WIDE
        return iota(steps) // jnp.maximum(self.start.n, 1) if self.plan.record else None

    def steps_allowed(self, left: Array) -> Array:
        """A recorded iteration writes one wide window, and so may cover no more."""
        return jnp.minimum(left, WIDE) if self.plan.record else left

    @property
    def most_repeats(self) -> int:
        return NEVER if self.leaps else MOST_STEPPED_REPEATS

    def slot_noise(
        self, steps: Array, span: Array, pulls: Array, arms: Array, means: Array
    ) -> Array:
        """Each slot's total noise, when it is pulled `pulls` times from `steps` on, `span` apart.

        This is all that the engines differ in: stepping draws every term, and leaping their sum.
        """
        if self.leaps:
            # The sum takes the draw of the slot's first step. That step is played now, so no later
            # iteration asks for the same draw.
            sigma = floats(self.bandit.for_arm(arms).sigma)
            uniform = materialised(self.start.noise.uniform(steps))
            return jnp.sqrt(floats(pulls)) * (sigma * to_normal(uniform))
        at_once = WIDE if self.plan.record else max(self.draws_at_once, len(steps))
        rows, most = at_once // len(steps), pulls.max()

        def draw_rows(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            repeat = (carry[0] + iota(rows))[:, None]
            times = steps[None] + repeat * span
            paid = rewards_at(self.bandit, self.start.noise, times, arms[None], means[None])
            return carry[0] + rows, carry[1] + jnp.where(
                repeat < pulls[None], paid - means[None], 0
            )

        nothing = (ints(0), jnp.zeros((rows, len(steps)), jnp.float32))
        if self.plan.record:  # at most two rows, so no loop is needed
            return draw_rows(draw_rows(nothing))[1].sum(axis=0)
        return lax.while_loop(lambda x: self.in_any_run(x[0] < most), draw_rows, nothing)[1].sum(
            axis=0
        )

    def outcome(self, totals: Totals, arms: Array | None) -> tuple[Outcome, Bool[Array, ""]]:
        regret, reward = totals.sums.value
        # Rounding must not make the curve dip, or end off the total.
        curve = jnp.where(self.epochs < self.epochs[-1], jnp.minimum(totals.curve, regret), regret)
        _, curve = lax.scan(lambda top, point: (jnp.maximum(top, point),) * 2, floats(0), curve)
        arms = None if arms is None else arms[: self.plan.horizon]
        return Outcome(reward, curve, self.start.periods, totals.pulls, arms), totals.valid
