"""Expected regret as a function that JAX can differentiate."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from pmab_jax.bandits import Bandit, PeriodicBandit
from pmab_jax.core.arrays import floats
from pmab_jax.core.checks import OPEN_UNIT, unknown_name
from pmab_jax.core.pytree import domains
from pmab_jax.core.streams import as_key
from pmab_jax.engine.plan import prepare
from pmab_jax.engine.simulate import simulate
from pmab_jax.gradients import smoothing as smoothed
from pmab_jax.gradients.score import score_slopes
from pmab_jax.policies.base import Policy, SampledPolicy


class Estimate(NamedTuple):
    """A mean over runs and its standard error."""

    value: Array
    error: Array

    @classmethod
    def of(cls, samples: Array) -> "Estimate":
        """From independent samples along the first axis. One sample has an infinite error."""
        return cls(*_mean_and_error(samples))


class RegretGradient(NamedTuple):
    """The regret, and its derivatives by name: "H", "bandit.means", "bandit.sigma" and so on."""

    regret: Estimate
    gradient: dict[str, Estimate]


def expected_regret(
    key: Array,
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    runs: int,
    *,
    smoothing: float | None = None,
) -> Array:
    """The mean regret of `runs` runs, with a gradient that accounts for changed choices.

    It works under `jax.grad`, `jit` and `vmap`, in the policy's real parameters and the bandit's
    means and sigma. First derivatives only. A `SampledPolicy`'s parameters get the score function,
    which is unbiased. The rest get antithetic differences on shared noise, whose bias is of order
    `smoothing` squared: a parameter moves by that share of itself, and a mean by half that share
    of sigma. The default is 0.25 runs^(-1/5). `regret_gradient` gives the standard errors.
    """
    request = prepare(bandit, policy, horizon, runs, "auto", False)
    sizes = (request.plan.horizon, request.runs, _width(smoothing, request.runs))
    return _mean_regret(sizes, as_key(key), request.bandit, request.policy)


def regret_gradient(
    key: Array,
    bandit: Bandit,
    policy: Policy,
    horizon: int,
    runs: int,
    parameters: tuple[str, ...] | None = None,
    *,
    smoothing: float | None = None,
) -> RegretGradient:
    """What `jax.grad` of `expected_regret` gives, with standard errors.

    `parameters` names what to differentiate in; by default, all that can be.
    """
    bandit, policy, runs, plan, _ = prepare(bandit, policy, horizon, runs, "auto", False)
    key, known = as_key(key), _differentiable(bandit, policy)
    names = known if parameters is None else check_names(parameters, known)
    slopes = _slopes(key, bandit, policy, plan.horizon, runs, _width(smoothing, runs), names)
    regret = Estimate.of(simulate(key, bandit, policy, plan.horizon, runs).regret)
    return RegretGradient(regret, {name: Estimate.of(slopes[name]) for name in names})


def check_names(names: Any, known: list[str]) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in known:
            raise unknown_name("real parameter", name, known)
    return list(dict.fromkeys(names))


@jax.jit
def _mean_and_error(samples: Array) -> tuple[Array, Array]:
    if len(samples) == 1:
        return samples[0], jnp.full_like(samples[0], jnp.inf)
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / len(samples) ** 0.5


def _width(smoothing: float | None, runs: int) -> float:
    OPEN_UNIT.check("smoothing", smoothing)
    return smoothed.default_smoothing(runs) if smoothing is None else float(smoothing)


def _leaves_by_name(tree: Any, prefix: str = "") -> dict[str, Any]:
    named = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(path).lstrip("."): leaf for path, leaf in named}


def _differentiable(bandit: Bandit, policy: Policy) -> list[str]:
    leaves = _leaves_by_name(policy)
    real = [name for name, x in leaves.items() if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    return [*real, *["bandit.means"] * isinstance(bandit, PeriodicBandit), "bandit.sigma"]


def _slopes(
    key: Array, bandit: Any, policy: Policy, horizon: int, runs: int, width: float, names: list[str]
) -> dict[str, Array]:
    """Independent, equally distributed estimates of each derivative, along a first axis."""
    simulation, slopes = (key, bandit, policy, horizon, runs), {}
    numbers = {name: i for i, name in enumerate(_leaves_by_name(policy)) if name in names}
    for name, number in numbers.items():
        domain = domains(policy).get(name)
        if not isinstance(policy, SampledPolicy) or (domain and domain.whole):
            slopes[name] = smoothed.policy_slopes(
                *simulation, leaf=number, domain=domain, width=width
            )
    if scored := [name for name in numbers if name not in slopes]:
        wanted = tuple(numbers[name] for name in scored)
        slopes.update(zip(scored, score_slopes(*simulation, wanted), strict=True))

    def by_instance(samples: Array, leaf: Array, dimensions: int) -> Array:
        # Each instance of a batch has only its own runs, and its share of the mean.
        if leaf.ndim == dimensions:
            return samples
        return samples.reshape(-1, *leaf.shape) / len(leaf)

    if "bandit.means" in names:
        samples = smoothed.mean_slopes(*simulation, smoothed.mean_step(bandit, width))
        slopes["bandit.means"] = by_instance(samples, bandit.means, 2)
    if "bandit.sigma" in names:
        samples = smoothed.sigma_slopes(*simulation, width)
        slopes["bandit.sigma"] = by_instance(samples, bandit.sigma, 0)
    return slopes


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mean_regret(sizes: tuple[int, int, float], key: Array, bandit: Any, policy: Policy) -> Array:
    return simulate(key, bandit, policy, *sizes[:2]).regret.mean()


def _mean_regret_jvp(sizes: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (key, bandit, policy), (horizon, runs, width) = primals, sizes
    named = _leaves_by_name(tangents[2]) | _leaves_by_name(tangents[1], "bandit.")
    moving = {name: x for name, x in named.items() if not isinstance(x, SymbolicZero)}
    if "bandit.rewards" in moving:
        raise ValueError(
            "expected_regret has no gradient in a replayed table: differentiate in the policy or "
            "in sigma, or model the table as a PeriodicBandit."
        )
    names = [name for name in _differentiable(bandit, policy) if name in moving]
    value = _mean_regret(sizes, *primals)
    change = floats(0)
    for name, slopes in _slopes(key, bandit, policy, horizon, runs, width, names).items():
        change += (slopes.mean(axis=0) * moving[name]).sum()
    return value, floats(change)


_mean_regret.defjvp(_mean_regret_jvp, symbolic_zeros=True)
