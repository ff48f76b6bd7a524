"""Expected regret as a function that JAX can differentiate."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from pmab_jax.backends.meshes import on_any_mesh
from pmab_jax.bandits import Bandit
from pmab_jax.core.arrays import floats
from pmab_jax.core.checks import OPEN_UNIT, is_traced, unknown_name
from pmab_jax.core.derivatives import without_derivative
from pmab_jax.core.intervals import Estimate
from pmab_jax.core.streams import as_key
from pmab_jax.core.types import Key, Values
from pmab_jax.core.validity import nan_unless
from pmab_jax.engine.request import Sizes, prepare
from pmab_jax.gradients.estimators import SERVED, Task, by_task, mean_slopes
from pmab_jax.gradients.loss import Answer, Loss, Objective, ObjectiveLike
from pmab_jax.gradients.parameters import (
    Parameter,
    all_parameters,
    made_real,
    named_parameters,
    usual_parameters,
)
from pmab_jax.gradients.smoothing import all_valid, default_smoothing
from pmab_jax.protocols.policy import Policy

NO_SECOND_DERIVATIVE = (
    "Only expected_regret can be differentiated, and only once. For curvature, take differences of "
    "its gradient at two points on one key. For a first-order meta-gradient, put the inner "
    "gradient under jax.lax.stop_gradient."
)
FALSE_ALARMS = 3e-4  # the chance that two widths are said to disagree by luck, for one parameter
ROUNDING = 1e-4  # of a difference of float32 regrets, which all runs may share
WIDE = 1.0  # a step of a factor e, to see what lies beyond a width to which no run responded


class _Pair(NamedTuple):
    regret: Estimate
    gradient: dict[str, Estimate]


@jax.tree_util.register_pytree_node_class
class RegretGradient(_Pair):
    """The regret and its derivatives. It unpacks as that pair.

    Attributes:
        regret: an `Estimate` of it, or of the objective's mean.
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
    objective: ObjectiveLike = None,
    estimator: str = "auto",
    smoothing: float | None = None,
) -> Array:
    """Estimate the expected regret, with a gradient that accounts for changed choices.

    It works under `jax.grad`, `jit` and `vmap`, in the real fields of the policy and the bandit,
    and in whatever `objective` closes over. A `SampledPolicy`'s fields get the score function, and
    a bandit's means the likelihood ratio, which are unbiased. Most others get antithetic
    differences on shared noise, with a bias of order h^2. `regret_gradient` gives standard errors,
    and checks that bias. Between whole values of a traced field such as g, it is interpolated.

    Args:
        key: a key from `jax.random.key`.
        bandit: a `Bandit`: one instance, or a batch of them.
        policy: the `Policy` to play.
        horizon: T, the number of steps, up to 2 x 10^9.
        runs: the number of independent runs; for a batch of instances, a multiple of its size.
        objective: a function from one run's `Result` to a number, whose mean is taken in place of
            the regret's. That `Result` has no axis of runs, and no `arms`. None means the regret.
        estimator: "score function", "likelihood ratio", "differences" or "random directions", for
            every parameter that it can serve. "auto" chooses for each. Default "auto".
        smoothing: the width h of the differences, in each parameter's natural scale. None means
            0.25 runs^(-1/5).

    Returns:
        The mean regret, or the mean of `objective`: a scalar. Invalid traced values give NaN.

    Raises:
        ValueError: if an argument is out of range, the work would not fit in memory, or a second
            derivative is taken.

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
    width, key = _width(smoothing, estimator, request.runs), as_key(key)
    inputs = request.nodes, Objective.of(objective, request.plan)
    mean = _mean(request.sizes, width, estimator, key, inputs)
    # Not from the mean itself, whose simulation `jit` can drop when only the gradient is wanted.
    return nan_unless(
        _of_loss(_is_valid, request.sizes, key, lax.stop_gradient(inputs)), mean, inputs
    )


def regret_gradient(
    key: Key,
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    runs: int,
    parameters: Sequence[str] | None = None,
    *,
    objective: ObjectiveLike = None,
    estimator: str = "auto",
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
        objective: a function from one run's `Result` to a number, whose mean is taken in place of
            the regret's. That `Result` has no axis of runs, and no `arms`. None means the regret.
        estimator: "score function", "likelihood ratio", "differences" or "random directions", for
            every parameter that it can serve. "auto" chooses for each. Default "auto".
        smoothing: the width h of the differences, in each parameter's natural scale. None means
            0.25 runs^(-1/5).

    Returns:
        A `RegretGradient`.

    Raises:
        ValueError: if an argument is out of range, or the work would not fit in memory.
    """
    request = prepare(bandit, policy, horizon, runs)
    width = _width(smoothing, estimator, request.runs)
    known = all_parameters(request)
    chosen = (
        usual_parameters(request) if parameters is None else named_parameters(known, parameters)
    )

    def estimates(loss: Loss) -> RegretGradient:
        mean = loss.interpolated(lambda x: Estimate.of(x.values(), request.bandit.instances))
        found, names = by_task(loss, chosen, estimator, functools.partial(_checked, width))
        found = jax.tree.map(lambda x: nan_unless(~jnp.isnan(mean.value), x, ()), found)
        return RegretGradient.tree_unflatten(
            names, (mean, {k.name: found[k.place] for k in chosen})
        )

    inputs = made_real(request, chosen).nodes, Objective.of(objective, request.plan)
    return _only_once(estimates, request.sizes, as_key(key), inputs)


def _checked(width: float, task: Task, loss: Loss) -> list[Estimate]:
    """Estimates whose errors do not hide a bias, nor that the step was too small to measure."""
    sample = task.sampler(loss, width, with_errors=True)
    samples = sample(width)
    if not task.is_smoothed:
        return list(map(Estimate.of, samples))
    each = zip(task.parameters, samples, sample(width / 2), strict=True)
    estimates = [_with_bias(*x, width) for x in each]
    if is_traced(samples):
        return estimates
    # Where all runs agree, no choice has changed, though one may in a run that was not played.
    are_mute = [(np.ptp(x, axis=0) < 1e-3 * abs(x[0])) | ~x.any() for x in map(np.asarray, samples)]
    if not any(map(np.any, are_mute)):
        return estimates
    wide = map(Estimate.of, sample(3 * width if all(x.any() for x in samples) else WIDE))
    return [
        near._replace(
            error=near.error + jnp.where(mute, abs(far.value - near.value) + far.error, 0)
        )
        for near, far, mute in zip(estimates, wide, are_mute, strict=True)
    ]


def _with_bias(parameter: Parameter, samples: Values, narrow: Values, width: float) -> Estimate:
    from scipy.special import stdtrit

    # A bias of order h^2 is 4/3 of the difference between the widths h and h / 2.
    estimate, bias = Estimate.of(samples), Estimate.of((samples - narrow) * (4 / 3))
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
                stacklevel=8,
            )
    doubt = jnp.where(is_biased, size, ROUNDING * jnp.abs(estimate.value))
    return estimate._replace(error=jnp.hypot(estimate.error, doubt))


def _width(smoothing: float | None, estimator: str, runs: int) -> float:
    OPEN_UNIT.check("smoothing", smoothing)
    if estimator not in ("auto", *SERVED):
        raise unknown_name("estimator", estimator, ("auto", *SERVED))
    return default_smoothing(runs) if smoothing is None else float(smoothing)


def _of_loss(function: Callable[[Loss], Answer], sizes: Sizes, key: Key, inputs: PyTree) -> Answer:
    """`inputs` are the bandit with the policy, and the objective."""

    def of_parts(key: Key, nodes: PyTree, objective: Objective) -> Answer:
        return function(Loss(key, sizes.with_nodes(nodes), objective))

    with sizes.plan.code.in_use():
        return on_any_mesh(of_parts, key, *inputs)


def _only_once(function: Callable[[Loss], Answer], sizes: Sizes, *given: PyTree) -> Answer:
    of_loss = functools.partial(_of_loss, function, sizes)
    return without_derivative(of_loss, NO_SECOND_DERIVATIVE)(*given)


def _is_valid(loss: Loss) -> Array:
    return loss.interpolated(lambda x: floats(~all_valid(x.request.sizes, x.request.nodes))) == 0


def _value(loss: Loss) -> Array:
    # Under a bare `jax.grad` the values arrive here known, but were traced when they were checked.
    if not (loss.is_traced or _is_valid(loss)):
        return floats(np.nan)
    return loss.interpolated(lambda x: floats(x.values()).mean())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _mean(sizes: Sizes, width: float, estimator: str, key: Key, inputs: PyTree) -> Array:
    return _of_loss(_value, sizes, key, inputs)


def _mean_jvp(
    sizes: Sizes, width: float, estimator: str, primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    changes = dict(enumerate(jax.tree.leaves(tangents[1])))
    changes = {place: x for place, x in changes.items() if not isinstance(x, SymbolicZero)}

    def slopes(loss: Loss) -> dict[int, Array]:
        parameters = [k for k in all_parameters(loss.request) if k.place in changes]
        found = mean_slopes(loss, parameters, width, estimator)
        # What the objective closes over changes no choice, so it has an ordinary derivative.
        captured = dict(enumerate(loss.objective.captured, len(sizes.by_run)))
        if moving := {place: x for place, x in captured.items() if place in changes}:

            def mean_at(point: PyTree, loss: Loss) -> Array:
                objective = loss.objective.replace(captured=[*(captured | point).values()])
                return loss._replace(objective=objective).values().mean()

            found |= loss.interpolated(functools.partial(jax.grad(mean_at), moving))
        return found

    value, change = _mean(sizes, width, estimator, *primals), floats(0)
    if is_traced(value) or not jnp.isnan(value):
        for place, slope in _only_once(slopes, sizes, *primals).items():
            change += (slope * floats(changes[place])).sum()
    return value, change


_mean.defjvp(_mean_jvp, symbolic_zeros=True)
