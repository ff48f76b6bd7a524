"""Compiling a batch's whole loop as one kernel.

A step's time would otherwise go on dispatching a dozen kernels, and each would be compiled apart.
The results stay the same. `PhaseUCB` goes over 10 times as fast with one run, and twice with 512.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import PyTree

from pmab_jax.core import division, reductions, scatters
from pmab_jax.core.devices import DeviceProfile
from pmab_jax.core.jaxprs import equations, rewritten
from pmab_jax.core.kernels import can_hold, in_one_kernel
from pmab_jax.core.programs import is_plain_call

Answer = TypeVar("Answer")

REORDER_SUMS = jax.__version_info__ >= (0, 11)  # a result would then depend on the batch's width


def are_allowed(profile: DeviceProfile, inputs: PyTree) -> bool:
    """Under a transformation, a loop's operations could still change after they were checked."""
    return profile.whole_loops and is_plain_call(inputs)


class WholeLoop(Generic[Answer]):
    """A traced loop. Calling it plays it: in one kernel if it `fits`, and otherwise as written."""

    def __init__(self, loop: Callable[[], Answer]) -> None:
        self._written, shapes = jax.make_jaxpr(loop, return_shape=True)()
        self._structure = jax.tree.structure(shapes)
        self._jaxpr = rewritten(_as_loop, self._written.jaxpr)
        self.fits = can_hold(self._jaxpr)

    @property
    def sums_floats(self) -> bool:
        """XLA chooses the order of such a sum, and chooses another when an axis has length 1."""
        return any(map(reductions.sums_floats, equations(self._jaxpr)))

    def as_written(self) -> Answer:
        return jax.tree.unflatten(self._structure, jaxpr_as_fun(self._written)())

    def __call__(self) -> Answer:
        def play(constants: list[jax.Array]) -> list[jax.Array]:
            return jaxpr_as_fun(ClosedJaxpr(self._jaxpr, constants))()

        if not self.fits:
            return self.as_written()
        return jax.tree.unflatten(self._structure, in_one_kernel(play, list(self._written.consts)))


def _as_loop(equation: JaxprEqn) -> Callable[..., jax.Array] | None:
    return (
        scatters.as_loop(equation) or reductions.as_loop(equation) or division.by_floats(equation)
    )
