"""One check that every bandit, built in or a user's own, should pass."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pmab_jax.bandits.base import Bandit, promised_periods, promises_exact_sums, sampled_steps
from pmab_jax.bandits.inputs import standardised_bandit
from pmab_jax.core.arrays import floats
from pmab_jax.core.checks import MAX_HORIZON, whole_number
from pmab_jax.core.rules import assert_traces_alike, rule
from pmab_jax.core.streams import seed_key

DRAWS = 4096
STRICTNESS = 5.5  # standard errors; a sound bandit passes all but once in a million comparisons

_rule = functools.partial(rule, "bandit")


def check_bandit(bandit: Bandit, steps: int = 200) -> None:
    """Raise an AssertionError that names the first rule `bandit` breaks in its first `steps` steps.

    The rules: it is pure, works under `jit` and `vmap`, has finite means, pays them on average,
    and keeps the promises that it makes. Of a batch, the first instance is checked.
    """
    import chex

    steps = whole_number("steps", steps, high=MAX_HORIZON)
    with _rule("give one mean for each arm, and pass its own check"):
        bandit = standardised_bandit(bandit, steps)
    bandit = bandit if bandit.instances is None else bandit.instance(0)
    times, keys = np.unique(sampled_steps(steps)), jax.random.split(seed_key(0), DRAWS)

    def play(bandit: Bandit, key: Array, t: Array, arm: Array) -> tuple[Array, Array]:
        reward = floats(bandit.draw(key, t, arm))
        assert reward.shape == (), f"draw gave the shape {reward.shape}"
        return floats(bandit.mean(t)), reward

    means_at = jax.jit(type(bandit).means_at)
    with _rule("run under jit and vmap, and draw one number"):
        means = np.asarray(means_at(bandit, times))
        first, _ = jax.jit(play)(bandit, keys[0], times[-1], np.int32(0))
    with _rule("be pure: equal inputs give equal outputs"):
        assert_traces_alike(lambda: play(bandit, keys[0], jnp.int32(0), jnp.int32(0)))
    with _rule("have finite means"):
        assert np.isfinite(means).all(), f"see step {times[~np.isfinite(means).all(axis=0)][0]}"
    slack = 1e-4 * np.abs(means).max()
    with _rule("give the same means one step at a time as for many"):
        chex.assert_trees_all_close(first, means[:, -1], atol=slack)
    if (periods := promised_periods(bandit)) is not None:
        with _rule("repeat as repeats_every says"):
            for period in np.unique(periods):
                assert period >= 1 and period % 1 == 0, f"{period} is no whole number of steps"
                early = times[times <= MAX_HORIZON - period]
                later = np.asarray(means_at(bandit, (early + period).astype(np.int32)))
                arms = np.broadcast_to(periods, len(means)) == period
                gap = np.abs(later - means[:, : len(early)])[arms].max()
                assert gap <= slack, f"means {period} steps apart differ by {gap:.3g}"

    draw = jax.jit(jax.vmap(lambda *given: play(*given)[1], (None, 0, None, None)))
    sigmas = np.broadcast_to(bandit.sigma, len(means))
    for arm in range(len(means)):
        for place in np.unique(np.linspace(0, len(times) - 1, 4).astype(int)):
            paid = np.asarray(draw(bandit, keys, times[place], np.int32(arm)), np.float64)
            where, errors = f"arm {arm} at step {times[place]}", paid - means[arm, place]
            with _rule("pay its mean on average"):
                # A reward that is rare may never have been drawn.
                allowed = STRICTNESS * (errors.std() / DRAWS**0.5 + (np.ptp(paid) or 2) / DRAWS)
                assert abs(errors.mean()) <= allowed + slack, (
                    f"{where} is off by {errors.mean():.3g}"
                )
            if promises_exact_sums(bandit):
                with _rule("have normal noise of deviation sigma, as noise_sums_exactly says"):
                    assert _is_normal(errors, float(sigmas[arm]), slack), f"see {where}"


def _is_normal(errors: np.ndarray, sigma: float, slack: float) -> bool:
    from scipy import stats

    if sigma <= slack:
        return bool(errors.std() <= 2 * slack)
    return bool(stats.kstest(errors / sigma, "norm").pvalue > 1e-7)
