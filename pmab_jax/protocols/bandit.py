"""The protocol that every environment follows."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree
from numpy.typing import ArrayLike

from pmab_jax.backends.programs import program
from pmab_jax.core import noise as noises
from pmab_jax.core.arrays import as_input, floats, host_floats, ints
from pmab_jax.core.checks import (
    COUNT,
    NON_NEGATIVE,
    Constraint,
    all_hold,
    eagerly,
    enforce,
    is_traced,
    known,
)
from pmab_jax.core.code import Code, any_pull, traced_code
from pmab_jax.core.pytree import (
    Pytree,
    check_leaves,
    domains,
    field_names,
    parameter_constraints,
    with_fields,
)
from pmab_jax.core.streams import uniforms
from pmab_jax.core.types import Key, Number, Step, Values
from pmab_jax.protocols.declarations import declares
from pmab_jax.protocols.precision import check_rounding, precision_constraints

SAMPLED_STEPS = 2048  # of a bandit whose means can only be found by asking


class Bandit(Pytree):
    """An environment: a subclass defines `mean(t)`, and `draw` if its noise is its own.

    Subclasses are frozen dataclasses and pytrees, whose first field is `sigma`.

    Args:
        sigma: the noise's standard deviation, or one for each arm. Policies are told the largest.

    Example:
        >>> import jax.numpy as jnp
        >>> import pmab_jax as pm
        >>> class Rising(pm.Bandit):
        ...     slope: float = 0.001
        ...     def mean(self, t):
        ...         return jnp.array([0.5, self.slope * t])
        >>> Rising(sigma=0.1).arms
        2
    """

    sigma: Values

    _has_built_in_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        enforce(Bandit._constraints(self))

    def mean(self, t: Step) -> Float[Array, " K"]:
        """Give every arm's mean reward at step t.

        Args:
            t: an int32, which may be traced.

        Returns:
            [K] means, or [instances, K] for a batch.
        """
        raise NotImplementedError(f"{type(self).__name__} must define mean(t).")

    def draw(self, key: Key, t: Step, arm: Int[Array, ""]) -> Float[Array, ""]:
        """Draw what an arm pays at step t.

        Args:
            key: this step's own key.
            t: the step, counted from 0.
            arm: the arm's number, from 0.

        Returns:
            The reward, or one for each instance of a batch. By default it is the mean plus sigma
            times a normal draw.
        """
        if self.instances is not None:
            keys, arms = jax.random.split(key, self.instances), jnp.full(self.instances, arm)
            return each_instance(
                self, lambda own, key, arm: Bandit.draw(own, key, t, arm), keys, arms
            )
        mean = self.means_at(ints(t)[None])[arm, 0]
        return noises.reward(self.noise_kind(), mean, uniforms(key, 1)[0], sigma_of(self, arm))

    def repeats_every(self) -> ArrayLike | None:
        """Promise that the means repeat, which lets the engine reuse work.

        A subclass with a `mean` of its own must make the promise again.

        Returns:
            One period, [K] periods, or None for no promise.
        """
        return None

    def noise_sums_exactly(self) -> bool:
        """Promise that rewards are normal with deviation sigma, so one draw can stand for a sum.

        A subclass with a `draw` of its own must make the promise again.

        Returns:
            Whether it is promised.
        """
        return self.noise_kind() == "gaussian"

    def noise_kind(self) -> str:
        """Name the built-in noise that the default `draw` uses.

        Returns:
            A name such as "gaussian".
        """
        return "gaussian"

    @functools.cached_property
    def arms(self) -> int:
        """K, the number of arms."""
        single = self if self.instances is None else self.instance(0)
        shape = jax.eval_shape(lambda own, t: floats(own.mean(t)), single, np.int32(0)).shape
        if len(shape) != 1 or shape == (0,):
            raise ValueError(f"mean(t) must return one mean for each arm; its shape is {shape}.")
        return shape[0]

    @property
    def instances(self) -> int | None:
        """The size of a batch, whose arrays all have a first axis of instances; else None."""
        return None

    def instance(self, index: int | Array) -> Self:
        """Take one instance from a batch.

        Args:
            index: its place in the batch.

        Returns:
            A bandit with no axis of instances.
        """
        xp = jnp if is_traced((self, index)) else np
        return jax.tree.map(lambda x: xp.asarray(x)[index] if np.ndim(x) else x, self)

    def check(self, horizon: int | None = None) -> None:
        """Check the bandit before any work is done.

        Args:
            horizon: the steps to be played, or None if that is not known.

        Raises:
            ValueError: if a field is invalid, or the bandit cannot last so long.
        """
        noises.check_noise(self.noise_kind())
        batch = () if self.instances is None else (self.instances,)
        if np.shape(self.sigma) not in ((), batch, (*batch, self.arms)):
            each = "for each instance, or [instances, arms]" if batch else "for each arm"
            raise ValueError(
                f"sigma must be one number, or one {each}; got shape {np.shape(self.sigma)} "
                f"for {self.arms} arms."
            )
        enforce(self._constraints())

    def is_valid(self) -> Array:
        """Check one instance as `check` does, but for traced values, which cannot raise.

        Returns:
            A boolean. Where it is false, the results are NaN.
        """
        return all_hold(self._constraints())

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked as a new one would be.

        Args:
            **changes: new values, by the fields' names. A batch's `sigma` may be [instances, 1] or
                [1, K], and must be one of those if there are as many instances as arms.

        Returns:
            The copy.

        Raises:
            TypeError: if a field is unknown.
            ValueError: if a value is out of range.
        """
        if self.instances and np.ndim(changes.get("sigma", 0)) and changes.keys() == {"sigma"}:
            changes["sigma"] = self._checked_sigma(changes["sigma"])
        return super().replace(**changes)

    def _checked_sigma(self, sigma: Values) -> Values:
        """A new one for a batch, which may also be given as the batch holds it."""
        if np.shape(sigma) == (self.instances,) == (self.arms,) != (1,):
            raise ValueError(
                "This batch has as many instances as arms, so say which sigma varies by: give it "
                "the shape [instances, 1] or [1, arms]."
            )
        is_held = np.shape(sigma) == (self.instances,)
        return host_floats(sigma) if is_held else batch_sigma(sigma, self.instances, self.arms)

    def told_sigma(self) -> Array:
        """Give the noise level that policies are told.

        Returns:
            The largest sigma of each instance's arms.
        """
        return known(self.sigma).max(axis=-1) if has_sigma_by_arm(self) else self.sigma  # type: ignore[return-value]

    def means_at(self, steps: Int[Array, " W"]) -> Float[Array, "K W"]:
        """Give `mean` at many steps. The engine asks for means through this alone.

        Args:
            steps: [W] steps.

        Returns:
            [K, W] means, or [instances, K, W] for a batch.
        """
        if self.instances is not None:
            return each_instance(self, lambda own: Bandit.means_at(own, steps))
        return jax.vmap(lambda t: floats(self.mean(t)), out_axes=1)(ints(steps))

    def _constraints(self) -> Iterator[Constraint]:
        """The rules for its numbers, which both `check` and `is_valid` apply."""
        yield NON_NEGATIVE.constraint("sigma", self.sigma)
        yield from parameter_constraints(self)

    def _use(self, key: Key, t: Step, arm: Array) -> PyTree:
        """Call every method that a simulation traces, so that `bandit_code` sees what they do."""
        return self.means_at(t[None]), self.draw(key, t, arm)

    def _sampled_means(self, steps: Array) -> Array:
        return self.means_at(steps)

    def _means_to_check(self, horizon: int) -> Iterator[tuple[Values, int]]:
        """Ever more of the means, as [*instances, K, steps], for `check_precision`.

        With each comes the number of steps in which noise can be averaged out. Computed means are
        rounded before any noise hides it, so for them there is no end to that.
        """
        means = sampled_means(self, sampled_steps(horizon))
        if not is_traced(means) and (np.asarray(means) == np.asarray(means)[..., :1, :]).all():
            # Either the arms are equal, or float32 has made them so.
            with eagerly(), jax.enable_x64(), contextlib.suppress(TypeError):
                own = jax.tree.map(jnp.asarray, self.instance(0) if self.instances else self)
                exact = jax.vmap(own.mean, out_axes=1)(ints(sampled_steps(horizon)))
                check_rounding(np.asarray(exact, np.float64))
        yield means, 2**62

    def _mean_range(self, horizon: int) -> tuple[float, float] | None:
        """The lowest and highest mean among some of the steps, or None if they are traced."""
        means = sampled_means(self, sampled_steps(horizon))
        return None if is_traced(means) else (float(np.min(means)), float(np.max(means)))

    def _natural_units(self, horizon: int, level: Number) -> dict[str, Values | None]:
        """By field, the change that counts as large, given that in a mean; None for no gradient.

        Gradients find the scales of the other fields by trial.
        """
        return {}


def each_instance(bandit: Bandit, function: Callable[..., Array], *columns: Array) -> Array:
    """`function(instance, *its entries of the columns)` over a batch."""
    places = np.arange(bandit.instances or 0, dtype=np.int32)
    return jax.vmap(lambda i, *own: function(bandit.instance(i), *own))(places, *columns)


def has_sigma_by_arm(bandit: Bandit) -> bool:
    return np.ndim(bandit.sigma) > (bandit.instances is not None)


def sigma_of(bandit: Bandit, arms: Array) -> Array:
    return floats(bandit.sigma)[arms] if has_sigma_by_arm(bandit) else floats(bandit.sigma)


def batch_sigma(sigma: ArrayLike, instances: int | None, arms: int) -> Values:
    """`sigma` as a batch holds it. A list has one for each arm, and a column one an instance."""
    NON_NEGATIVE.check("sigma", sigma)
    sigma = host_floats(sigma)
    if instances is None:
        return sigma
    rows, columns = (1, 1, *sigma.shape)[-2:]
    if sigma.ndim > 2 or rows not in (1, instances) or columns not in (1, arms):
        raise ValueError(
            f"sigma has the shape {sigma.shape}. Give one number, a list with one for each of the "
            f"{arms} arms, or a column such as [[0.1], [0.2]] with one for each of the {instances} "
            "instances."
        )
    table = sigma.reshape(rows, columns) + np.zeros((instances, 1), np.float32)
    return table[:, 0] if columns == 1 else table


def check_is_bandit(bandit: object) -> None:
    if not isinstance(bandit, Bandit):
        hint = (
            f"write {bandit.__name__}(...)"
            if isinstance(bandit, type)
            else "use PeriodicBandit.from_means, ReplayBandit.from_array or a subclass of Bandit"
        )
        raise ValueError(f"bandit must be a Bandit; got {type(bandit).__name__}: {hint}.")


def standardised_bandit(bandit: Bandit, horizon: int) -> Bandit:
    """The bandit with 32-bit numbers, once it is known to be playable for `horizon` steps."""
    check_is_bandit(bandit)
    for name in set(field_names(bandit)) & (set(dir(Bandit)) - {"arms"}):
        raise ValueError(f"The field {name} hides Bandit.{name}: give it another name.")
    check_leaves(bandit)
    if "arms" not in field_names(bandit):
        vars(bandit).pop("arms", None)  # a global that `mean` reads may have changed it
    reals = {name: getattr(bandit, name) for name in ("sigma", *domains(bandit))}
    reals = {name: host_floats(value) for name, value in reals.items() if value is not None}
    try:
        bandit.check(horizon)
        _check_means(bandit, horizon)
    except NotImplementedError as error:
        raise ValueError(str(error)) from None
    ready = jax.tree.map(as_input, with_fields(bandit, **reals))
    vars(ready)["arms"] = bandit.arms  # as cached_property would, after tracing `mean` again
    periods = promised_periods(bandit)
    COUNT.check("What repeats_every gives", periods)
    if periods is not None and np.ndim(periods) and np.shape(periods)[-1] != bandit.arms:
        raise ValueError("repeats_every must give one period, or one for each arm.")
    return ready


def table_constraints(bandit: Bandit, means: Values) -> Iterator[Constraint]:
    """What can be told from a table of means with no horizon, and so for traced ones too."""
    if (kind := bandit.noise_kind()) in noises.MEAN_LIMITS:
        yield noises.limits_constraint(kind, means)
    if is_traced(bandit):
        means, sigma = jax.lax.stop_gradient((floats(means), floats(bandit.sigma)))
        yield from precision_constraints(abs(means).max(), jnp.ptp(means), sigma.max(), kind, 1)


def _check_means(bandit: Bandit, horizon: int) -> None:
    """More steps can only widen the largest gap, so a few that pass spare looking at the rest."""
    if is_traced(bandit):
        return
    kind, sigma = bandit.noise_kind(), np.asarray(bandit.sigma, np.float64)
    sigma = sigma.max(axis=-1) if has_sigma_by_arm(bandit) else sigma
    for means, steps in bandit._means_to_check(horizon):
        if is_traced(means) or not np.isfinite(means := np.asarray(means, np.float64)).all():
            return  # the results are NaN
        if kind in noises.MEAN_LIMITS:
            enforce([noises.limits_constraint(kind, means)])
        top, gap = np.abs(means).max(axis=(-2, -1)), np.ptp(means, axis=-2).max(axis=-1)
        rules = list(precision_constraints(top, gap, sigma, kind, steps))
        if gap.all() and all(np.all(holds) for holds, _ in rules):
            return
    enforce(rules)


def promised_periods(bandit: Bandit) -> ArrayLike | None:
    return bandit.repeats_every() if declares(bandit, "repeats_every") else None


def promises_exact_sums(bandit: Bandit) -> bool:
    return declares(bandit, "noise_sums_exactly") and bandit.noise_sums_exactly()


@functools.lru_cache(maxsize=16)
def sampled_steps(horizon: int) -> np.ndarray:
    half = SAMPLED_STEPS // 2
    later = np.random.default_rng(0).integers(horizon, size=half - 1)
    return np.concatenate([np.arange(half) % horizon, later, [horizon - 1]]).astype(np.int32)


def bandit_code(bandit: Bandit) -> Code:
    def use(bandit: Bandit, key: Key, t: Step, arm: Array) -> PyTree:
        own = bandit if bandit.instances is None else bandit.instance(0)
        return own._use(key, t, arm), own.repeats_every(), own.told_sigma(), own.is_valid()

    return traced_code(use, bandit, *any_pull()[:3])


def sampled_means(bandit: Bandit, steps: np.ndarray) -> Float[Values, "*instances K W"]:
    code = bandit_code(bandit)
    with code.in_use(), contextlib.nullcontext() if code.is_traced else eagerly(bandit):
        return known(_sampled_means(bandit, steps))


@program(static=0)
def _sampled_means(bandit: Bandit, steps: Array) -> Array:
    if bandit.instances is None:
        return bandit._sampled_means(steps)
    return each_instance(bandit, lambda own: own._sampled_means(steps))
