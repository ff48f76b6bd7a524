"""Reading the operations of a traced function, and replacing some by others of the same value."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import PyTree

# Gives a function of an operation's operands to replace it, the operation itself to leave it
# whole, or None to look inside it.
Rule = Callable[[JaxprEqn], Callable[..., PyTree] | JaxprEqn | None]


def flat_trace(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[Any, list, PyTree]:
    """A jaxpr, its operands, among which is all that it captures, and its answer's structure."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = getattr(traced, "jaxpr", traced)  # until JAX 0.12 it is wrapped with its constants
    variables = [*jaxpr.constvars, *jaxpr.invars]
    names = jaxpr.debug_info._replace(arg_names=None)
    flat = Jaxpr([], variables, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)
    return flat, [*traced.consts, *jax.tree.leaves(arguments)], jax.tree.structure(shapes)


def evaluate(jaxpr: Jaxpr, *operands: PyTree) -> list[jax.Array]:
    return jax.core.eval_jaxpr(jaxpr, (), *operands)


def equations(part: Jaxpr | JaxprEqn) -> Iterator[JaxprEqn]:
    """Its operations, and those inside its loops, branches and calls."""
    for equation in [part] if isinstance(part, JaxprEqn) else part.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def rewritten(rule: Rule, part: PyTree) -> PyTree:
    """The very same object if nothing in it changes, so that JAX's caches still know it."""
    if isinstance(part, JaxprEqn):
        return _rewritten_equation(rule, part)
    if isinstance(part, Jaxpr):
        equations = [_rewritten_equation(rule, equation) for equation in part.eqns]
        return part if _are_same(equations, part.eqns) else part.replace(eqns=equations)
    if hasattr(part, "consts"):  # the wrapper of a JAX before 0.12
        inner = rewritten(rule, part.jaxpr)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    if isinstance(part, tuple):  # such as the branches of a `cond`
        items = tuple(rewritten(rule, item) for item in part)
        return part if _are_same(items, part) else items
    return part


def _rewritten_equation(rule: Rule, equation: JaxprEqn) -> JaxprEqn:
    if isinstance(replacement := rule(equation), JaxprEqn):
        return replacement
    if replacement is not None:
        [call] = jax.make_jaxpr(jax.jit(replacement))(*(x.aval for x in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    params = {name: rewritten(rule, value) for name, value in equation.params.items()}
    is_same = _are_same([*params.values()], [*equation.params.values()])
    return equation if is_same else equation.replace(params=params)


def _are_same(new: Sequence[object], old: Sequence[object]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
