"""What the two loops for schedules share: a run's fixed facts, its totals and its noise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from pmab_jax.backends.hints import barrier
from pmab_jax.core.arrays import NEVER, Sum, floats, in_any_run, ints, iota, pick, put_row, take
from pmab_jax.core.normal import to_normal
from pmab_jax.core.streams import Stream
from pmab_jax.core.types import Periods, Step
from pmab_jax.engine.metrics import PlayedStep
from pmab_jax.engine.opening import Opening
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.result import Outcome
from pmab_jax.protocols.bandit import Bandit, has_sigma_by_arm, sigma_of
from pmab_jax.protocols.rewards import rewards_at
from pmab_jax.protocols.schedule import Schedule

NARROW, WIDE = 64, 1024  # slots in a window: short joint periods need only the narrow one
MOST_STEPPED_REPEATS = 4096  # keeps a slot's plain float32 sum of noise accurate
MEASURED = 256  # steps whose metrics are found at once
ADVANCE_COST = 2048  # for each arm, in steps whose noise could be drawn in that time


class Start(NamedTuple):
    """What a run's opening has settled."""

    n: Int[Array, ""]
    noise: Stream
    periods: Periods  # as the result reports them
    joint_period: Int[Array, ""]  # of the means and the choices
    cell_numbers: Int[Array, " cells"]  # they address the noise of `long_cycles`, so ignore padding


class Totals(NamedTuple):
    """What a run has added up so far. The curve has the regret at each checkpoint."""

    sums: Sum  # regret and reward
    pulls: Int[Array, " K"]
    curve: Float[Array, " C"]
    valid: Bool[Array, ""]


class Lap(NamedTuple):
    """The noiseless totals of the steps since a cell last filled, up to one joint period."""

    length: Int[Array, ""]
    cell_pulls: Int[Array, " cells"]
    cell_sums: Sum
    cell_variances: Float[Array, " cells"] | None  # when sigma differs by arm
    arm_pulls: Int[Array, " K"]
    sums: Sum  # regret and reward


class Measures(NamedTuple):
    """The metrics of the steps before t, which may lag behind the run."""

    t: Step
    sums: Sum
    curve: Float[Array, "C size"]


class Progress(NamedTuple):
    """All that changes in a run, so that a loop can stop and go on."""

    t: Step
    schedule: Schedule
    totals: Totals
    record: Int[Array, " T"] | None  # with spare places for a window that runs past the horizon
    slot_pulls: Int[Array, "K slots"]  # these two are of `short_cycles`, and not yet in the totals
    slot_rewards: Sum
    lap: Lap | None  # of `long_cycles`, when it leaps
    measures: Measures | None

    @classmethod
    def first(
        cls, plan: Plan, bandit: Bandit, n: Array, schedule: Schedule, opening: Opening
    ) -> "Progress":
        sums = Sum.zeros((2,)).add(jnp.stack([opening.curve[-1], opening.reward]))
        totals = Totals(sums, jnp.full(plan.arms, n), opening.curve, opening.valid)
        record = iota(plan.horizon + WIDE) // jnp.maximum(n, 1) if plan.record else None
        cells, slots = ints(0 * schedule.pulls_left), jnp.zeros((plan.arms, NARROW), jnp.int32)
        variances = floats(cells) if has_sigma_by_arm(bandit) else None
        lap = Lap(ints(0), cells, Sum.zeros(cells.shape), variances, slots[:, 0], Sum.zeros((2,)))
        so_far = (plan.arms * n, schedule, totals, record, slots, Sum.zeros((NARROW,)))
        table = jnp.zeros((len(opening.curve), plan.metrics.size if plan.metrics else 0), "float32")
        measures = Measures(ints(0), Sum(table[0], table[0]), table) if plan.metrics else None
        return cls(*so_far, lap if plan.engine == "leap" else None, measures)


class RunContext(NamedTuple):
    """What stays fixed through a run. The plan's horizon is set only if pulls are recorded."""

    plan: Plan
    bandit: Bandit
    epochs: Int[Array, " C"]
    start: Start
    draws_at_once: int  # of noise, when stepping; those past an iteration's end are wasted
    budget: Float[Array, ""] | None  # of work, after which a loop stops for now

    @property
    def leaps(self) -> bool:
        return self.plan.engine == "leap"

    @property
    def first_step(self) -> Step:
        return self.plan.arms * self.start.n

    def repeat(
        self, advance: Callable[[Progress], Progress], first: Progress, end: Step
    ) -> Progress:
        """Advance until the step `end`, or until the budget is spent."""

        def goes_on(now: tuple[Progress, Array]) -> Array:
            spent = now[1] * (ADVANCE_COST * self.plan.arms) + floats(now[0].t - first.t) * float(
                not self.leaps
            )
            return in_any_run((now[0].t < end) & (self.budget is None or spent < self.budget))

        return lax.while_loop(goes_on, lambda x: (advance(x[0]), x[1] + 1), (first, floats(0)))[0]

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
            sigma = sigma_of(self.bandit, arms)
            uniform = barrier(self.start.noise.uniform(steps))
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
        return lax.while_loop(lambda x: in_any_run(x[0] < most), draw_rows, nothing)[1].sum(axis=0)

    def measured(self, now: Progress, followed: Schedule) -> Progress:
        """With the metrics brought up to `now.t`, by the opening or the schedule that led there."""
        if (metrics := self.plan.metrics) is None:
            return now

        def add_steps(so_far: Measures) -> Measures:
            place = jnp.minimum((self.epochs <= so_far.t).sum(), len(self.epochs) - 1)
            stop = jnp.minimum(jnp.minimum(so_far.t + MEASURED, now.t), take(self.epochs, place))
            steps = so_far.t + iota(MEASURED)
            opened = lax.div(steps, jnp.maximum(self.start.n, 1))
            arms = jnp.where(steps < self.first_step, opened, followed.choose(steps)[0])
            means = floats(self.bandit.means_at(steps))
            rewards = rewards_at(self.bandit, self.start.noise, steps, arms, pick(means, arms))
            values = jax.vmap(metrics, out_axes=1)(PlayedStep(steps, arms, rewards, means.T))
            sums = so_far.sums.add(jnp.where((steps < stop)[None], values, 0).sum(axis=1))
            return Measures(stop, sums, put_row(so_far.curve, place, sums.value))

        measures = lax.while_loop(lambda x: in_any_run(x.t < now.t), add_steps, now.measures)  # type: ignore[union-attr,arg-type]
        return now._replace(measures=measures)

    def outcome(self, now: Progress) -> Outcome:
        totals, slots = now.totals, jnp.stack([floats(0), now.slot_rewards.value.sum()])
        regret, reward = totals.sums.add(slots).value
        # Rounding must not make the curve dip, or end off the total.
        curve = jnp.where(self.epochs < self.epochs[-1], jnp.minimum(totals.curve, regret), regret)
        _, curve = lax.scan(lambda top, point: (jnp.maximum(top, point),) * 2, floats(0), curve)
        pulls = totals.pulls + now.slot_pulls.sum(axis=1, dtype=jnp.int32)
        arms = None if now.record is None else now.record[: self.plan.horizon]
        metrics, measures = self.plan.metrics, now.measures
        sums = metrics.by_name(measures.curve) if metrics and measures else None
        return Outcome(reward, curve, self.start.periods, pulls, arms, None, sums)
