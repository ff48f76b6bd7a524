"""Expected regret as a function that JAX can differentiate."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from pmab_jax.backends.programs import program
from pmab_jax.bandits import Bandit
from pmab_jax.core.arrays import floats
from pmab_jax.core.checks import OPEN_UNIT, is_traced
from pmab_jax.core.intervals import Estimate
from pmab_jax.core.streams import as_key
from pmab_jax.core.types import Key, Values
from pmab_jax.core.validity import nan_unless
from pmab_jax.engine.request import Request, Sizes, prepare
from pmab_jax.engine.simulate import play_request
from pmab_jax.engine.traced import is_being_transformed
from pmab_jax.gradients.estimators import Task, plan_tasks
from pmab_jax.gradients.parameters import (
    Parameter,
    all_parameters,
    made_real,
    named_parameters,
    usual_parameters,
)
from pmab_jax.gradients.smoothing import all_valid, default_smoothing
from pmab_jax.protocols.policy import Policy

FALSE_ALARMS = 3e-4  # the chance that two widths are said to disagree by luck, for one parameter
WIDE = 1.0  # a step of a factor e, to see what lies beyond a width to which no run responded


class _Pair(NamedTuple):
    regret: Estimate
    gradient: dict[str, Estimate]


@jax.tree_util.register_pytree_node_class
class RegretGradient(_Pair):
    """The regret and its derivatives. It unpacks as that pair.

    Attributes:
        regret: an `Estimate`.
        gradient: an `Estimate` for each name, such as "H" or "bandit.means".
        estimators: for each name, the estimator that its derivative came from.
    """

    estimators: Mapping[str, str] = {}

    def tree_flatten(self) -> tuple[PyTree, PyTree]:
        return tuple(self), tuple(self.estimators.items())

    @classmethod
    def tree_unflatten(cls, estimators: PyTree, pair: PyTree) -> "RegretGradient":
        whole = cls(*pair)
        whole.estimators = dict(estimators)
        return whole


def expected_regret(
    key: Key,
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    runs: int,
    *,
    smoothing: float | None = None,
) -> Array:
    """Estimate the expected regret, with a gradient that accounts for changed choices.

    It works under `jax.grad`, `jit` and `vmap`, in the real fields of the policy and the bandit.
    Only first derivatives are meaningful. A `SampledPolicy`'s fields get the score function, which
    is unbiased. Most others get antithetic differences on shared noise, with a bias of order h^2.
    `regret_gradient` gives standard errors, and checks that bias.

    Args:
        key: a key from `jax.random.key`.
        bandit: a `Bandit`: one instance, or a batch of them.
        policy: the `Policy` to play.
        horizon: T, the number of steps, up to 2 x 10^9.
        runs: the number of independent runs; for a batch of instances, a multiple of its size.
        smoothing: the width h of the differences, in each parameter's natural scale. None means
            0.25 runs^(-1/5).

    Returns:
        The mean regret, a scalar. Invalid traced values give NaN.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory.

    Example:
        >>> import jax
        >>> import pmab_jax as pm
        >>> key = jax.random.key(0)
        >>> bandit = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8, 0.3]], sigma=0.1)
        >>> def regret(temperature):
        ...     policy = pm.PhaseSoftmax((2, 3), temperature)
        ...     return pm.expected_regret(key, bandit, policy, 100, 64)
        >>> bool(jax.grad(regret)(100.0) > 0)
        True
    """
    request = prepare(bandit, policy, horizon, runs)
    sizes = request.sizes
    nodes = request.nodes
    regret = _mean_regret(sizes, _width(smoothing, request.runs), as_key(key), nodes)
    # Not from the regret itself, whose simulation `jit` can drop when only the gradient is wanted.
    return nan_unless(_is_valid(sizes, lax.stop_gradient(nodes)), regret, nodes)


def regret_gradient(
    key: Key,
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    runs: int,
    parameters: Sequence[str] | None = None,
    *,
    smoothing: float | None = None,
) -> RegretGradient:
    """Estimate what `jax.grad` of `expected_regret` gives, with standard errors.

    A smoothed derivative is taken again at half the width. If the two disagree, its error is
    widened to cover the bias, and a RuntimeWarning says so.

    Args:
        key: a key from `jax.random.key`.
        bandit: a `Bandit`: one instance, or a batch of them.
        policy: the `Policy` to play.
        horizon: T, the number of steps, up to 2 x 10^9.
        runs: the number of independent runs; for a batch of instances, a multiple of its size.
        parameters: names such as "H" or "bandit.means". None means every real field.
        smoothing: the width h of the differences, in each parameter's natural scale. None means
            0.25 runs^(-1/5).

    Returns:
        A `RegretGradient`.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory.
    """
    request, key = prepare(bandit, policy, horizon, runs), as_key(key)
    chosen = (
        usual_parameters(request)
        if parameters is None
        else named_parameters(all_parameters(request), parameters)
    )
    request, width = made_real(request, chosen), _width(smoothing, request.runs)
    regret = play_request(key, request).mean_regret()
    found, estimators = {}, {}
    for task in plan_tasks(key, request, chosen, width):
        for parameter, estimate in zip(
            task.parameters, _checked(key, request, task, width), strict=True
        ):
            spoilt = (nan_unless(~jnp.isnan(regret.value), x, ()) for x in estimate)
            found[parameter.name], estimators[parameter.name] = Estimate(*spoilt), task.estimator
    gradient = {parameter.name: found[parameter.name] for parameter in chosen}
    return RegretGradient.tree_unflatten(estimators.items(), (regret, gradient))


def mean_slopes(
    key: Key, request: Request, parameters: Sequence[Parameter], width: float
) -> dict[int, Array]:
    """The gradient in each parameter, by its place."""
    return {
        parameter.place: samples.mean(axis=0)
        for task in plan_tasks(key, request, parameters, width)
        for parameter, samples in zip(
            task.parameters, task.samples(key, request, width, False), strict=True
        )
    }


def _checked(key: Key, request: Request, task: Task, width: float) -> list[Estimate]:
    """Estimates whose errors do not hide a bias, nor that the step was too small to measure."""
    samples = task.samples(key, request, width, with_errors=True)
    estimates = [Estimate.of(some) for some in samples]
    if not task.scales:
        return estimates
    narrow = task.samples(key, request, width / 2, with_errors=True)
    estimates = [
        _with_bias(*x, width) for x in zip(task.parameters, estimates, samples, narrow, strict=True)
    ]
    if is_traced(samples) or all(some.any() for some in samples):
        return estimates
    wide = map(Estimate.of, task.samples(key, request, WIDE, with_errors=True))
    return [
        near if some.any() else near._replace(error=near.error + jnp.abs(far.value) + far.error)
        for near, far, some in zip(estimates, wide, samples, strict=True)
    ]


def _with_bias(
    parameter: Parameter, estimate: Estimate, samples: Values, narrow: Values, width: float
) -> Estimate:
    from scipy.special import stdtrit

    # A bias of order h^2 is 4/3 of the difference between the widths h and h / 2.
    bias = Estimate.of((samples - narrow) * (4 / 3))
    strictness = -stdtrit(max(len(samples) - 1, 1), FALSE_ALARMS / 2 / bias.value.size)
    size = jnp.abs(bias.value)
    is_biased = (size > float(strictness) * bias.error) & (size > 2 * estimate.error)
    is_biased &= size > 1e-3 * jnp.abs(estimate.value).max()  # more than rounding
    if not is_traced(is_biased) and is_biased.any():
        worst = np.argmax(np.where(is_biased, size, 0))
        value, shift = (np.ravel(x)[worst] for x in (estimate.value, bias.value))
        if abs(shift) > 0.05 * np.abs(estimate.value).max():
            warnings.warn(
                f"The gradient in {parameter.name} is biased: it is {value:.4g} at "
                f"smoothing={width:.3g}, "
                f"but {value - 0.75 * shift:.4g} at half that. Its error has been widened to "
                "match. Pass a smaller smoothing=, with more runs.",
                RuntimeWarning,
                stacklevel=5,
            )
    return estimate._replace(
        error=jnp.where(is_biased, jnp.hypot(estimate.error, size), estimate.error)
    )


def _width(smoothing: float | None, runs: int) -> float:
    OPEN_UNIT.check("smoothing", smoothing)
    return default_smoothing(runs) if smoothing is None else float(smoothing)


@program(static=1)
def _is_valid(sizes: Sizes, nodes: PyTree) -> Array:
    return all_valid(sizes.with_nodes(nodes))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _mean_regret(sizes: Sizes, width: float, key: Key, nodes: PyTree) -> Array:
    # Under a bare `jax.grad` the values arrive here known, but were traced when they were checked.
    if not is_being_transformed(key, nodes) and not _is_valid(sizes, nodes):
        return floats(np.nan)
    return play_request(key, sizes.with_nodes(nodes)).regret.mean()


def _mean_regret_jvp(
    sizes: Sizes, width: float, primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    key, (bandit, policy) = primals
    request, changes = sizes.with_nodes((bandit, policy)), jax.tree.leaves(tangents[1])
    value, change = _mean_regret(sizes, width, *primals), floats(0)
    parameters = [
        k for k in all_parameters(request) if not isinstance(changes[k.place], SymbolicZero)
    ]

    # Linearising would otherwise split the loops in here, and keep every step's values in memory.
    @jax.custom_jvp
    def slopes(key: Key, nodes: PyTree) -> dict[int, Array]:
        return mean_slopes(key, sizes.with_nodes(nodes), parameters, width)

    slopes.defjvp(lambda given, _: (found := slopes(*given), jax.tree.map(jnp.zeros_like, found)))
    if is_traced(value) or not jnp.isnan(value):
        for place, slope in slopes(key, request.nodes).items():
            change += (slope * floats(changes[place])).sum()
    return value, change


_mean_regret.defjvp(_mean_regret_jvp, symbolic_zeros=True)
