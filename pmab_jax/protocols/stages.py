"""A staged policy as the engine plays it: an estimate from the opening, then a second stage.

Both stages are pytrees. The built-in ones hold n and T as numbers, so nearby sizes share programs.
"""

from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

from jax import Array
from jaxtyping import Float, Int

from pmab_jax.core.pytree import Pytree, static
from pmab_jax.core.types import Periods, Values

if TYPE_CHECKING:
    from pmab_jax.protocols.schedule import Schedule


class FirstStage(Protocol):
    def periods(self, samples: Float[Array, "K padded"]) -> Periods:
        """Each arm's estimate from its n rewards and any zeros after them; 0 if it is invalid."""


class SecondStage(Protocol):
    """A pytree of the few numbers that matter once the periods are estimated."""

    def start(
        self,
        samples: Float[Array, "K padded"],
        n: int | Int[Array, ""],
        periods: Periods,
        phases: int,
    ) -> "Schedule":
        """Make the schedule that follows the opening.

        Args:
            samples: each arm's rewards in the opening, padded with zeros.
            n: how many of them there are for each arm.
            periods: the estimates.
            phases: a bound on those, which may set the schedule's shapes and nothing else. If it
                does, the schedule needs `cell_numbers(phases)`: the number that each of its cells
                would have under another bound.

        Returns:
            A `Schedule`.
        """

    def rounded_up(self) -> Self:
        """Round static sizes up to one of a few values, so that horizons share programs.

        Returns:
            An equivalent stage.
        """


class Decision(NamedTuple):
    """All that decides how a run goes on after its opening. Equal ones are played once."""

    periods: Values  # with a zero, in a run that is invalid
    stage: SecondStage | None  # None where a player is stepped


class Stages(Pytree):
    """`bound` is the longest period that a stepped player is told to expect."""

    first: FirstStage
    second: SecondStage | None
    bound: int = static(0)

    def decide(self, samples: Float[Array, "K padded"]) -> Decision:
        return Decision(self.first.periods(samples), self.second)


class GivenPeriods(NamedTuple):
    """The first stage of a policy that estimates nothing."""

    given: Values

    def periods(self, samples: Array) -> Periods:
        return self.given  # type: ignore[return-value]
