"""A user's own measures of each step, which are summed up to each checkpoint as regret is."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from pmab_jax.core.arrays import floats
from pmab_jax.core.code import Code, any_pull, function_code


class PlayedStep(NamedTuple):
    """What a metric sees of one step of one run.

    Attributes:
        t: the step, counted from 0.
        arm: the arm that was pulled.
        reward: what it paid.
        means: [K] every arm's mean at that step.
    """

    t: Int[Array, ""]
    arm: Int[Array, ""]
    reward: Float[Array, ""]
    means: Float[Array, " K"]


MetricsLike = Mapping[str, Callable[[PlayedStep], ArrayLike]]


@dataclasses.dataclass(frozen=True)
class Metrics:
    """Their values lie in one vector. Functions are known by `code`, so a new lambda is cheap."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    functions: tuple[Callable, ...] = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, given: MetricsLike, arms: int) -> "Metrics":
        is_named = isinstance(given, Mapping) and all(isinstance(name, str) for name in given)
        if not (is_named and all(map(callable, given.values()))):
            raise ValueError(
                'metrics must map names to functions, such as {"best": lambda step: step.arm == '
                "step.means.argmax()}."
            )
        shapes = [(name, _shape(name, function, arms)) for name, function in given.items()]
        return cls(tuple(shapes), tuple(given.values()))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    def __call__(self, step: PlayedStep) -> Float[Array, " size"]:
        return jnp.concatenate([floats(function(step)).ravel() for function in self.functions])

    def code(self, arms: int) -> Code:
        return function_code("A metric", self, _any_step(arms))

    def by_name(self, table: Float[Array, "*leading size"]) -> dict[str, Array]:
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes])
        parts = zip(self.shapes, jnp.split(table, ends[:-1], axis=-1), strict=True)
        return {name: x.reshape(*table.shape[:-1], *shape) for (name, shape), x in parts}


def _any_step(arms: int) -> PlayedStep:
    return PlayedStep(*any_pull()[1:], jax.ShapeDtypeStruct((arms,), np.float32))  # type: ignore[arg-type,call-arg]


def _shape(name: str, function: Callable, arms: int) -> tuple[int, ...]:
    try:
        return jax.eval_shape(lambda step: floats(function(step)), _any_step(arms)).shape
    except (TypeError, AttributeError, IndexError) as error:
        raise ValueError(
            f"The metric {name!r} must give a number or an array from step.t, step.arm, "
            f"step.reward and step.means, which are traced: use jnp.where for a branch. {error}"
        ) from error
