"""The protocol that every environment follows."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree
from numpy.typing import ArrayLike

from pmab_jax.core import noise as noises
from pmab_jax.core.arrays import NEVER, as_input, floats, host_floats, ints, joint_period
from pmab_jax.core.checks import COUNT, NON_NEGATIVE, is_traced
from pmab_jax.core.code import Code, any_pull, traced_code
from pmab_jax.core.programs import program
from pmab_jax.core.pytree import (
    Pytree,
    check_leaves,
    check_parameters,
    domains,
    field_names,
    has_last_word,
    parameters_are_valid,
    with_fields,
)
from pmab_jax.core.streams import uniforms
from pmab_jax.core.types import Key, Number, Periods, Step, Values

SAMPLED_STEPS = 2048  # of a bandit whose means can only be found by asking


class Bandit(Pytree):
    """An environment: a subclass defines `mean(t)`, and `draw` if its noise is its own.

    Subclasses are frozen dataclasses and pytrees, whose first field is `sigma`.

    Args:
        sigma: the noise's standard deviation, or one for each arm. Policies are told the largest.

    Example:
        >>> class Rising(Bandit):
        ...     slope: float = 0.001
        ...     def mean(self, t):
        ...         return jnp.array([0.5, self.slope * t])
        >>> Rising(sigma=0.1).arms
        2
    """

    sigma: Values

    def __post_init__(self) -> None:
        _check_sigma(self.sigma)
        check_parameters(self)

    def mean(self, t: Step) -> Float[Array, " K"]:
        """Give every arm's mean reward at step t.

        Args:
            t: an int32, which may be traced.

        Returns:
            [K] means.
        """
        raise NotImplementedError(f"{type(self).__name__} must define mean(t).")

    def draw(self, key: Key, t: Step, arm: Int[Array, ""]) -> Float[Array, ""]:
        """Draw what an arm pays at step t.

        Args:
            key: this step's own key.
            t: the step, counted from 0.
            arm: the arm's number, from 0.

        Returns:
            The reward. By default it is the mean plus sigma times a normal draw.
        """
        mean, own = self.means_at(ints(t)[None])[arm, 0], self.for_arm(arm)
        return own.reward(mean, own.shape_noise(uniforms(key, 1)[0]))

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
        shape = jax.eval_shape(lambda t: floats(single.mean(t)), np.int32(0)).shape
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
        _check_sigma(self.sigma)
        check_parameters(self)
        batch = () if self.instances is None else (self.instances,)
        if np.shape(self.sigma) not in ((), batch, (*batch, self.arms)):
            each = "for each instance, or [instances, arms]" if batch else "for each arm"
            raise ValueError(
                f"sigma must be one number, or one {each}; got shape {np.shape(self.sigma)} "
                f"for {self.arms} arms."
            )
        is_limited = self.noise_kind() in noises.MEAN_LIMITS
        if is_limited and (extent := self.mean_range(horizon or 1)):
            noises.check_mean_limits(self.noise_kind(), *extent)

    def is_valid(self) -> Array:
        """Check one instance as `check` does, but for traced values, which cannot raise.

        Returns:
            A boolean. Where it is false, the results are NaN.
        """
        return NON_NEGATIVE.contains(floats(self.sigma)).all() & parameters_are_valid(self)

    def mean_range(self, horizon: int) -> tuple[float, float] | None:
        """Find the lowest and highest mean, among the first steps and a spread of later ones.

        Args:
            horizon: T, the number of steps, up to 2 x 10^9.

        Returns:
            The two means, or None if the bandit is traced.
        """
        if is_traced(self):
            return None
        with jax.ensure_compile_time_eval():
            means = sampled_means(self, sampled_steps(horizon))
        return None if is_traced(means) else (float(np.min(means)), float(np.max(means)))

    def natural_units(self, horizon: int, level: Number) -> dict[str, Values | None]:
        """Give the scales on which gradients move the fields.

        The scales of fields that are left out are found by trial.

        Args:
            horizon: T, the number of steps, up to 2 x 10^9.
            level: for each instance, the change in a mean that matters.

        Returns:
            By field, the change in each number that counts as large. None marks a field with no
            gradient.
        """
        return {}

    def told_sigma(self) -> Array:
        """Give the noise level that policies are told.

        Returns:
            The largest sigma of each instance's arms.
        """
        sigma = jnp.asarray(self.sigma) if is_traced(self.sigma) else np.asarray(self.sigma)
        return sigma.max(axis=-1) if self.has_sigma_by_arm() else self.sigma  # type: ignore[return-value]

    def has_sigma_by_arm(self) -> bool:
        """Say whether each arm has a sigma of its own.

        Returns:
            True if `sigma` has an axis of arms.
        """
        return np.ndim(self.sigma) > (self.instances is not None)

    def for_arm(self, arm: Array) -> Self:
        """Narrow an instance's noise to one arm's.

        Args:
            arm: an arm's number, or an array of them for an array of sigmas.

        Returns:
            The instance, with that arm's sigma.
        """
        return with_fields(self, sigma=floats(self.sigma)[arm]) if self.has_sigma_by_arm() else self

    def means_at(self, steps: Int[Array, " W"]) -> Float[Array, "K W"]:
        """Give `mean` at many steps. The engine asks for means through this alone.

        Args:
            steps: [W] steps, or [K, W] for each arm's own.

        Returns:
            [K, W] means.
        """
        if np.ndim(steps) == 2:  # each arm's own steps
            return jnp.stack([self.means_at(own)[arm] for arm, own in enumerate(steps)])
        return jax.vmap(lambda t: floats(self.mean(t)), out_axes=1)(ints(steps))

    def shape_noise(self, uniform: Array) -> Array:
        """Make the part of a reward that can be drawn before the arm is chosen.

        Args:
            uniform: draws from U(0, 1).

        Returns:
            The noise, of the same shape.
        """
        return noises.before_choice(self.noise_kind(), uniform, floats(self.sigma))

    def reward(self, mean: Array, noise: Array) -> Array:
        """Combine a mean with its noise.

        Args:
            mean: the pulled arm's mean.
            noise: what `shape_noise` made.

        Returns:
            The reward.
        """
        return noises.after_choice(self.noise_kind(), mean, noise)

    def joint_period(self, others: Periods) -> Array:
        """Find when the means and some other cycles all repeat together.

        Args:
            others: [K] lengths of the other cycles.

        Returns:
            The number of steps.
        """
        periods = promised_periods(self)
        if periods is None:
            return ints(NEVER)
        return joint_period(jnp.concatenate([ints(periods).ravel(), others]))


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
    except NotImplementedError as error:
        raise ValueError(str(error)) from None
    ready = jax.tree.map(as_input, with_fields(bandit, **reals))
    vars(ready)["arms"] = bandit.arms  # as cached_property would, after tracing `mean` again
    periods = promised_periods(bandit)
    COUNT.check("What repeats_every gives", periods)
    if periods is not None and np.ndim(periods) and np.shape(periods)[-1] != bandit.arms:
        raise ValueError("repeats_every must give one period, or one for each arm.")
    return ready


def promised_periods(bandit: Bandit) -> ArrayLike | None:
    """`repeats_every`, if the class that made the promise is the one whose means it is about."""
    is_kept = has_last_word(bandit, "repeats_every", "mean", "means_at")
    return bandit.repeats_every() if is_kept else None


def promises_exact_sums(bandit: Bandit) -> bool:
    is_kept = has_last_word(bandit, "noise_sums_exactly", "draw", "shape_noise", "reward")
    return is_kept and bandit.noise_sums_exactly()


def sampled_steps(horizon: int) -> np.ndarray:
    half = SAMPLED_STEPS // 2
    later = np.random.default_rng(0).integers(horizon, size=half - 1)
    return np.concatenate([np.arange(half) % horizon, later, [horizon - 1]]).astype(np.int32)


def bandit_code(bandit: Bandit) -> Code:
    def use(bandit: Bandit, key: Key, t: Step, arm: Array) -> PyTree:
        own = bandit if bandit.instances is None else bandit.instance(0)
        paid = own.means_at(t[None]), own.draw(key, t, arm)
        return paid, own.repeats_every(), own.told_sigma(), own.is_valid()

    return traced_code(use, bandit, *any_pull()[:3])


def sampled_means(bandit: Bandit, steps: np.ndarray) -> Float[Array, "*instances K W"]:
    with bandit_code(bandit).in_use():
        return _sampled_means(bandit, steps)


@program(static=0)
def _sampled_means(bandit: Bandit, steps: Array) -> Array:
    if bandit.instances is None:
        return bandit.means_at(steps)
    return jax.vmap(lambda i: bandit.instance(i).means_at(steps))(np.arange(bandit.instances))


def _check_sigma(sigma: object) -> None:
    if sigma is None:
        raise ValueError(f"sigma must be {NON_NEGATIVE.description}; got None.")
    NON_NEGATIVE.check("sigma", sigma)
