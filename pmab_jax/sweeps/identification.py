"""Stage one alone, over a grid."""

import functools
from collections import defaultdict
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmab_jax.bandits import PeriodicBandit
from pmab_jax.core.arrays import floats
from pmab_jax.core.checks import MAX_PERIOD, NON_NEGATIVE, POSITIVE, whole_number
from pmab_jax.core.progress import progress_bar
from pmab_jax.core.streams import NOISE, run_stream
from pmab_jax.engine.chunks import in_threads
from pmab_jax.engine.lanes import instance_of
from pmab_jax.engine.opening import opening_rewards
from pmab_jax.engine.plan import check_bandit, check_memory
from pmab_jax.periods import settings
from pmab_jax.periods.decisive import decisive_peaks
from pmab_jax.periods.spectrum import leakage_gain, periodogram, threshold_from_gain
from pmab_jax.sweeps import grid as grids
from pmab_jax.sweeps.store import provenance

if TYPE_CHECKING:
    import xarray as xr

KEYS = ("H", "g", "n", "sigma", "max_period", *grids.BANDIT_KEYS)
_CHEAP_KEYS = ("H", "g", "sigma")  # these leave the periodogram as it is


class _Cut(NamedTuple):
    """One point's way of cutting a periodogram's list of peaks."""

    point: int
    g: int
    H: float
    sigma: float  # NaN for the bandit's


def identification_sweep(
    bandit: PeriodicBandit,
    n: int,
    runs: int,
    grid: Any,
    *,
    seed: int = 0,
    progress: bool | None = None,
) -> "xr.Dataset":
    """How often Algorithm 1 gets every period right from n pulls of each arm.

    The grid is as in `sweep`, over "H", "g", "n", "sigma" (the assumed one), "max_period", "bandit"
    and "bandit.*". Points that differ only in H, g and sigma share their periodograms, and those
    with equal g share their peak search. The draws are those of `TwoStage` under the same seed.

    Returns:
        For each run, as 1 or 0: `identified`; `missed`, when some estimate lacks a factor of its
        period; and `spurious`, when some estimate has a factor that its period lacks. They are
        NaN at a point that is not `valid`, and `reason` says why.
    """
    import xarray as xr

    runs, seed = whole_number("runs", runs), whole_number("seed", seed, low=0, high=2**32 - 1)
    n = whole_number("n", n, high=settings.MAX_SAMPLES)
    check_bandit(bandit)
    points = grids.expand(grid)
    grids.check_keys(points, KEYS)
    check_memory(16 * len(points.points) * runs, "use fewer points or runs")
    groups, reasons = _group(bandit, n, points.points)

    key = jax.random.key(seed)
    errors = np.full((2, len(points.points), runs), np.nan, np.float32)
    with progress_bar("identifying", len(groups) * runs, progress) as advance:
        for (instance, pulls, longest), cuts in groups:
            numbers = [cut.point for cut in cuts]
            for span, flags in _judge_group(key, instance, pulls, longest, cuts, runs):
                errors[:, numbers, span.start : span.stop] = flags
                advance(len(span))

    missed, spurious = errors.reshape(2, *points.shape, runs)
    by_run = {"identified": (1 - missed) * (1 - spurious), "missed": missed, "spurious": spurious}
    why = np.array(reasons, object).reshape(points.shape)
    variables: dict[str, Any] = {name: ((*points.dims, "run"), x) for name, x in by_run.items()}
    variables |= {"valid": (points.dims, why == ""), "reason": (points.dims, why)}
    specification = grids.describe({"bandit": bandit, "n": n, "runs": runs, "seed": seed})
    attributes = provenance({**specification, "grid": points.description}, set())
    return xr.Dataset(variables, {**points.coords, "run": np.arange(runs)}, attributes)


def _group(bandit: Any, n: int, points: list[grids.Point]) -> tuple[list[Any], list[str]]:
    """The valid points, by the periodograms that they share; and why the others are not valid."""
    shared: dict[Any, Any] = {}
    cuts, reasons = defaultdict(list), []
    for number, point in enumerate(points):
        costly = tuple(
            (name, value if isinstance(value, int | float | str) else id(value))
            for name, value in point.items()
            if name not in _CHEAP_KEYS
        )
        try:
            if costly not in shared:
                shared[costly] = _shared_part(bandit, n, point)
            pulls = shared[costly][1]
            g, H, sigma = (point.get(name) for name in ("g", "H", "sigma"))
            settings.check_g(pulls, g)
            POSITIVE.check("H", H)
            NON_NEGATIVE.check("sigma", sigma)
        except ValueError as error:
            reasons.append(str(error))
            continue
        g, H = g or settings.default_g(pulls), H or settings.default_H(pulls)
        cuts[costly].append(_Cut(number, int(g), H, np.nan if sigma is None else sigma))
        reasons.append("")
    return [(shared[costly], group) for costly, group in cuts.items()], reasons


def _shared_part(bandit: Any, n: int, point: grids.Point) -> tuple[PeriodicBandit, int, int | None]:
    bandit = grids.bandit_at(bandit, point)
    if not isinstance(bandit, PeriodicBandit):
        raise ValueError("Only a PeriodicBandit has true periods to compare with.")
    bandit.check()
    longest = point.get("max_period")
    longest = None if longest is None else whole_number("max_period", longest, high=MAX_PERIOD)
    return bandit, whole_number("n", point.get("n", n), high=settings.MAX_SAMPLES), longest


def _judge_group(
    key: Array, bandit: PeriodicBandit, n: int, max_period: int | None, cuts: list[_Cut], runs: int
) -> Any:
    """Spans of runs, each with its [missed or spurious, cut, run] flags."""
    _, g, H, sigma = np.array(cuts, np.float32).T
    distinct_g, which_g = np.unique(g, return_inverse=True)
    periods = np.asarray(bandit.minimal_periods())
    width = int(np.clip(2**16 // n, 1, 32))

    def judge(span: range, device: Any) -> tuple[range, np.ndarray]:
        numbers = np.arange(width, dtype=np.int32) + np.int32(span.start)
        inputs = (numbers, bandit, periods, distinct_g, which_g.astype(np.int32), H, sigma)
        flags = _judge(jax.device_put(key, device), *inputs, n=n, max_period=max_period)
        return span, np.moveaxis(np.asarray(flags)[: len(span)], 0, -1)

    return in_threads(judge, [range(runs)[i : i + width] for i in range(0, runs, width)])


@functools.partial(jax.jit, static_argnames=("n", "max_period"))
def _judge(
    key: Array,
    runs: Array,
    bandit: PeriodicBandit,
    periods: Array,
    distinct_g: Array,
    which_g: Array,
    H: Array,
    sigma: Array,
    *,
    n: int,
    max_period: int | None,
) -> Array:
    def one_run(run: Array) -> Array:
        instance = instance_of(bandit, run)
        assumed = jnp.where(jnp.isnan(sigma), floats(instance.sigma), sigma)

        def one_arm(inputs: tuple[Array, Array]) -> Array:
            heights = periodogram(inputs[0])
            floors = threshold_from_gain(heights.max(), n, assumed, H, gains[which_g])
            lowest = jax.ops.segment_min(floors, which_g, len(distinct_g))
            peaks = lax.map(
                lambda pair: decisive_peaks(heights, inputs[1], pair[0], n, pair[1], max_period),
                (lowest, distinct_g),
            )
            return jnp.stack(
                [peaks.completing[which_g] <= floors, peaks.spoiling[which_g] > floors]
            )

        samples = opening_rewards(instance, run_stream(key, run, NOISE), n)
        own_periods = periods if bandit.instances is None else periods[run % bandit.instances]
        return lax.map(one_arm, (samples, own_periods)).any(axis=0)

    gains = jax.vmap(lambda g: leakage_gain(n, g))(distinct_g)
    return lax.map(one_run, runs)
