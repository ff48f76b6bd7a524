"""Working out for a whole block of steps what does not depend on the state, such as ln t.

A few runs leave a CPU little to vectorise within a step, but it can vectorise across the steps.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from pmab_jax.core.arrays import row_of
from pmab_jax.core.checks import is_traced
from pmab_jax.core.jaxprs import equations
from pmab_jax.core.kernels import can_hold
from pmab_jax.core.types import Step

Carry = TypeVar("Carry")

LARGEST_HOISTED = 64  # numbers a step
# XLA fuses other operations on floats with their readers, so a table would round differently.
_ROUNDED_ALONE = ("log", "log1p")
_CONTROL_FLOW = ("cond", "scan", "while")


def hoisted(
    step: Callable[[Step, Array, Carry], Carry], steps: Array, like: Carry
) -> Callable[[Array, Carry], Carry]:
    """`step(steps[row], row, carry)` as a function of the row and the carry.

    Integers and logarithms that depend only on the step and constants are looked up in tables.
    `like` has the carry's shapes.
    """
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(steps[0], steps[0], like)
    jaxpr = traced.jaxpr
    # A traced number may differ by run. Whether it is hoisted, and so its rounding, would then
    # depend on the number of runs.
    constants = zip(jaxpr.constvars, traced.consts, strict=True)
    early, by_step = _stateless_part(jaxpr, {x for x, value in constants if not is_traced(value)})
    late, tabled = _remaining_part(jaxpr, by_step)

    def run(
        part: list[JaxprEqn], given: list[Var], wanted: Sequence[Var | Literal], *values: Array
    ) -> list[Array]:
        names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
        inner = jaxpr.replace(eqns=part, invars=given, outvars=wanted, debug_info=names)
        return jaxpr_as_fun(ClosedJaxpr(inner, traced.consts))(*values)

    tables = jax.vmap(lambda t: run(early, jaxpr.invars[:1], tabled, t))(steps)

    def looking_up(row: Array, carry: Carry) -> Carry:
        values = *(row_of(x, row) for x in (*tables, steps)), row, *jax.tree.leaves(carry)
        leaves = run(late, [*tabled, *jaxpr.invars], jaxpr.outvars, *values)
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return looking_up


def _stateless_part(jaxpr: Jaxpr, constants: set[Var]) -> tuple[list[JaxprEqn], set[Var]]:
    """The operations that need only constants and the step, and the values that vary with it."""
    fixed, by_step, part = set(constants), {jaxpr.invars[0]}, []
    for equation in jaxpr.eqns:
        varying = _variables(equation.invars) - fixed
        if varying <= by_step and _can_hoist(jaxpr, equation):
            part.append(equation)
            (by_step if varying else fixed).update(equation.outvars)
    return part, by_step


def _remaining_part(jaxpr: Jaxpr, by_step: set[Var]) -> tuple[list[JaxprEqn], list[Var]]:
    """The operations that must stay in the loop, and the values that they read from tables."""
    needed, part, tabled = _variables(jaxpr.outvars), [], []
    for equation in reversed(jaxpr.eqns):
        wanted = [x for x in equation.outvars if x in needed]
        if wanted and by_step.issuperset(wanted) and _is_exact(equation):
            tabled += wanted
        elif wanted or equation.effects:
            part.append(equation)
            needed |= _variables(equation.invars)
    return part[::-1], tabled


def _variables(atoms: Sequence[Var | Literal]) -> set[Var]:
    return {atom for atom in atoms if isinstance(atom, Var)}


def _can_hoist(jaxpr: Jaxpr, equation: JaxprEqn) -> bool:
    alone = jaxpr.replace(eqns=[equation])
    return (
        all(getattr(x.aval, "size", 0) <= LARGEST_HOISTED for x in equation.outvars)
        and can_hold(alone)
        and not any(x.primitive.name in _CONTROL_FLOW for x in equations(alone))
    )


def _is_exact(equation: JaxprEqn) -> bool:
    kinds = [getattr(x.aval, "dtype", float) for x in equation.outvars]
    are_whole = all(jnp.issubdtype(kind, jnp.integer) for kind in kinds)
    return are_whole or equation.primitive.name in _ROUNDED_ALONE
