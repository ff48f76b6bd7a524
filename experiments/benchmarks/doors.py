"""Every built-in policy through each way of calling it, beside `vmap` of `rollout`."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

import pmab_jax as pm
from experiments.benchmarks.timing import Rival, instance, rates
from experiments.common import SHORT_PERIODS, Report, key
from pmab_jax.policies.catalogue import POLICIES, build_policy

WEEKLY = (24, 168) * 10
SECONDS, MOST_RUNS, POINTS = 0.2, 512, 4  # that a plain call is sized for; in a sweep


def built(name: str, periods: Sequence[int]) -> pm.Policy:
    longest = max(periods)
    staged: dict[str, object] = {"n": 4 * max(longest, 10), "max_period": longest}
    arguments: dict[str, dict[str, object]] = {
        "two-stage": staged,
        "staged": {"estimator": "phase-evidence", "player": "phase-ucb", **staged},
        "seasonal-thompson": {"max_period": longest},
        "harmonic-thompson": {"seasons": sorted(set(periods))},
        "periodic-exp4": {"max_period": longest},
        "ramanujan-ucb": {"max_period": min(longest, 24)},
        "sequential-elimination": {"period": longest},
        "monitored-ucb": {"window": 100},
        "sliding-window-ucb": {"window": 1000},
    }
    is_told = name.startswith(("phase", "lcm", "beta"))
    return build_policy(name, arguments.get(name, {"periods": periods} if is_told else {}))


def seconds_of(call: Callable[[], object]) -> float:
    return 1 / rates((call, 1), rounds=1)[0]


def rivals(bandit: pm.PeriodicBandit, policy: pm.Policy) -> list[Rival]:
    """All of them step. The gradient is in sigma, since every policy has one of those."""

    def regret(sigma: jax.Array | float, horizon: int, runs: int) -> jax.Array:
        own = bandit.replace(sigma=sigma)
        return pm.simulate(key(), own, policy, horizon, runs, engine="step").regret

    sigma, least = float(bandit.sigma), 20_000 if isinstance(policy, pm.QuotaPolicy) else 400
    horizon, runs = least, 16
    while 2 * seconds_of(functools.partial(regret, sigma, horizon, runs)) < SECONDS:
        horizon, runs = (horizon, 2 * runs) if runs < MOST_RUNS else (2 * horizon, runs)
    short, grid = max(least, horizon // 4), {"bandit.sigma": sigma * np.linspace(1, 1.1, POINTS)}
    jitted = jax.jit(regret, static_argnums=(1, 2))

    def swept() -> object:
        options = {"engine": "step", "progress": False}
        return pm.sweep(bandit, policy, horizon, runs // POINTS, grid, **options).regret.values  # type: ignore[arg-type]

    @jax.jit
    @jax.grad
    def slope(sigma: jax.Array) -> jax.Array:
        return pm.expected_regret(key(), bandit.replace(sigma=sigma), policy, short, runs)

    @jax.jit
    @jax.vmap
    def naive(run: jax.Array) -> jax.Array:
        return pm.rollout(key(), bandit, policy, short, run).rewards.sum()

    calls = [lambda: regret(sigma, horizon, runs), lambda: jitted(sigma, horizon, runs), swept]
    shorter = [lambda: slope(sigma), lambda: naive(jnp.arange(runs))]
    return [(x, horizon * runs) for x in calls] + [(x, short * runs) for x in shorter]


def doors(report: Report) -> None:
    for periods in (SHORT_PERIODS, WEEKLY):
        rows = []
        for name in report.size(list(POLICIES), ["ucb"]):
            speeds = rates(*rivals(instance(periods), built(name, periods)))
            rows.append((name, *(speed / 1e6 for speed in speeds), speeds[0] / speeds[-1]))
            jax.clear_caches()
        doors = ["plain", "jit", "sweep", "grad", "vmap of rollout", "plain over that"]
        report.table([f"{len(periods)} arms, millions of steps a second", *doors], rows)
