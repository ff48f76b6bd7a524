"""What an `Agent` asks of a policy beyond `init`, `select` and `update`. No simulation does."""

from typing import TYPE_CHECKING, ClassVar, Self

from pmab_jax.core.types import Arm, Key, PerArm, Reward, State, Step
from pmab_jax.protocols.declarations import declares


class LiveMethods:
    """Every policy inherits these defaults, and overrides those that do not suit it."""

    _ignores_skips: ClassVar[bool] = True
    _observes_by_update: ClassVar[bool] = True

    if TYPE_CHECKING:

        def update(self, state: State, t: Step, arm: Arm, reward: Reward) -> State: ...

        def check_delay(self, delay: int) -> None: ...

    def skip(self, state: State, t: int, steps: int) -> State:
        """Let steps pass with no pull.

        Args:
            state: the policy's state.
            t: the first step that is skipped.
            steps: how many are skipped.

        Returns:
            The new state.

        Raises:
            ValueError: if the policy cannot skip these steps.
        """
        return state

    def preferences(self, state: State, t: Step, key: Key) -> PerArm | None:
        """Rank the arms, so that an agent can pass over those that are not available.

        Args:
            state: the policy's state.
            t: the step, counted from 0.
            key: a key from `jax.random.key`.

        Returns:
            [K] scores whose highest `select` would pull, or None.
        """
        return None

    def beliefs(self, state: State, t: Step) -> tuple[PerArm, PerArm] | None:
        """Say what each arm is expected to pay at step t.

        Args:
            state: the policy's state.
            t: the step, counted from 0.

        Returns:
            [K] means and [K] standard errors, which are infinite if unknown; or None.
        """
        return None

    def observe(self, state: State, t: Step, arm: Arm, reward: Reward, now: Step) -> State:
        """Learn as `update` does, from pulls that may come in any number and order.

        Args:
            state: the policy's state.
            t: the step of the pull.
            arm: the arm's number, from 0.
            reward: what the arm paid.
            now: the agent's present step.

        Returns:
            The new state.
        """
        return self.update(state, t, arm, reward)

    def check_clock(self) -> None:
        """Refuse to work on a clock, if the policy cannot.

        Raises:
            ValueError: if `observe` cannot take many rewards a step, in any order.
        """
        keeps_time = declares(self, "_observes_by_update") and not declares(self, "_ignores_skips")
        try:
            self.check_delay(1)
        except ValueError:
            keeps_time = True
        if keeps_time:
            raise ValueError(
                f"{type(self).__name__} needs one reward a step, in order, so it cannot choose and "
                "observe on a clock: use select and update, or a policy such as PhaseThompson."
            )

    def with_another_arm(self, period: int | None) -> Self:
        """Make the policy for one arm more.

        Args:
            period: that arm's period, for a policy that is told them; or None.

        Returns:
            The new policy.
        """
        if period is not None:
            raise ValueError(f"{type(self).__name__} is not told periods: leave out period=.")
        return self
