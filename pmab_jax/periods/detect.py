"""The period of a real series, with no sigma given.

Each candidate is scored by a Bayes factor against no season. Both sides average over a bank of
filters that remove trend and autocorrelation, and over the raw and the logged series. The seasonal
side also averages over the season's strength and smoothness.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PyTree
from numpy.typing import ArrayLike

from pmab_jax.backends.programs import program
from pmab_jax.backends.tally import tally
from pmab_jax.core.arrays import first_best, floats, ints, iota, remainder
from pmab_jax.core.checks import MAX_PERIOD, array_module, is_traced, whole_number
from pmab_jax.files.frames import series_in_rows
from pmab_jax.periods.length import season_length
from pmab_jax.periods.lines import find_lines, share_at
from pmab_jax.periods.rare_events import event_evidence
from pmab_jax.periods.several_seasons import season_lengths
from pmab_jax.periods.whitening import UNFILTERED, Whitened, whiten

MOST_SAMPLES = 2**16  # the latest ones; older data adds cost, and seasons drift
DEFAULT_LONGEST = 750  # covers a week of quarter-hours; the cost grows with its square
MOST_WORK = 6 * 10**8  # periods times samples: a year of hours, on the longest series
HARMONICS = 6
STRENGTHS = (0.03, 0.2, 1.5, 12.0, 100.0, 1e4)  # the season's variance over the noise's
DECAYS = (0.0, 2.0, 5.0)  # the power of harmonic j falls as j to the minus this
LENGTH_PENALTY = 1.5  # times ln(period)
CALENDAR_PERIODS = (4, 7, 12, 24, 48, 52, 96, 144, 168, 288, 336, 365, 672)
CALENDAR_BONUS = 3.0
CYCLES_PENALTY = 12.0  # over the number of cycles: two outliers can pass for two cycles
NESTED_MULTIPLES = 14
NESTED_EVIDENCE = 6.0
NESTED_GAIN = 0.0025  # per sample, times the ratio of the periods


class WholePeriod(NamedTuple):
    period: Int[Array, "*batch"]
    evidence: Float[Array, "*batch P"]
    shorter: Int[Array, "*batch"]


class PeriodDetection(WholePeriod):
    """What `detect_period` found. It unpacks as (period, evidence, shorter).

    Attributes:
        period: the whole number of steps after which the series repeats; 1 if it has no season.
        evidence: log odds against no season. Entry i belongs to the period i + 1.
        shorter: a season nested in `period`, or 1.
        length: the season's real length, such as 11.36 where `period` is 34.
        lengths: the real lengths of up to four seasons, the main one first, and then NaN.
    """

    length: Array
    lengths: Array

    def __new__(
        cls,
        period: PyTree,
        evidence: PyTree,
        shorter: PyTree,
        length: PyTree = None,
        lengths: PyTree = None,
    ) -> "PeriodDetection":
        found = super().__new__(cls, period, evidence, shorter)
        found.length = period if length is None else length
        found.lengths = lengths
        return found

    def _replace(self, **changes: Array) -> "PeriodDetection":  # type: ignore[override]
        return type(self)(**self._asdict() | vars(self) | changes)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, length={self.length!r}, lengths={self.lengths!r})"


jax.tree_util.register_pytree_node(
    PeriodDetection,
    lambda found: ((*found, found.length, found.lengths), None),
    lambda _, parts: PeriodDetection(*parts),
)


def detect_period(y: ArrayLike, max_period: int | None = None) -> PeriodDetection:
    """Find the seasons of a real series, without being told its noise level.

    It allows for trend, growing amplitude, autocorrelation and outliers. Each period gets a Bayes
    factor for Gaussian phase means against a flat series. Of nested seasons it gives the longer
    when both are supported. The method is this project's own, and the manual describes it.

    Args:
        y: [n] or [series, n], with NaN for a gap. A data frame's columns are series. The last
            65,536 samples are read.
        max_period: the longest period to consider, which is never over n / 2. None means 750.

    Returns:
        A `PeriodDetection`, with the whole `period` and the real `lengths`.

    Raises:
        ValueError: if a series holds infinity or only NaN, or the periods considered times the
            samples pass 6 x 10^8.

    Example:
        >>> import numpy as np
        >>> import pmab_jax as pm
        >>> t = np.arange(120)
        >>> int(pm.detect_period(t + 9 * np.sin(2 * np.pi * t / 12) + np.cos(t * t)).period)
        12
    """
    y = series_in_rows(y, "y", gaps=True)
    if y.ndim not in (1, 2) or 0 in y.shape:
        raise ValueError(f"y must be [samples] or [series, samples]; got shape {y.shape}.")
    y = y[..., -MOST_SAMPLES:]
    if not is_traced(y) and (np.isinf(y).any() or np.isnan(y).all(axis=-1).any()):
        raise ValueError("A series holds infinity, or only NaN: give it finite values.")
    longest = DEFAULT_LONGEST if max_period is None else max_period
    longest, n = whole_number("max_period", longest, high=MAX_PERIOD), y.shape[-1]
    if min(longest, n // 2) * n > MOST_WORK:
        raise ValueError(
            f"On {n:,} samples max_period can be at most {MOST_WORK // n:,}, since every period "
            "costs a pass over them all. For a longer season, average neighbouring samples first."
        )
    # Centred before the cast to float32, which would lose a small season on a large level.
    xp = array_module(y)
    level = xp.nanmedian(y, axis=-1, keepdims=True)
    scale = xp.nanmax(xp.abs(y - level), axis=-1, keepdims=True)
    scale = xp.where(scale > 0, scale, 1)
    # Padded with gaps, so that series of similar lengths share a compilation.
    size = max(64, 2 ** (n - 1).bit_length())
    margins = [(0, 0)] * (y.ndim - 1) + [(0, size - n)]
    padded = xp.pad((y - level) / scale, margins, constant_values=np.nan).astype(np.float32)
    with jax.debug_nans(False), jax.debug_infs(False):  # gaps are NaN, and what is ruled out -inf
        found = _detect(
            min(longest, size // 2, MOST_WORK // n),
            padded,
            (level / scale)[..., 0].astype(np.float32),
        )
    # On the host, since JAX would compile the slice.
    kept = array_module(found).asarray(found.evidence)[..., : max(n // 2, 1)]
    return found._replace(evidence=jax.device_put(kept))


@program(static=1)
def _detect(longest: int, y: Array, level: Array) -> PeriodDetection:
    def one(series: tuple[Array, Array]) -> PeriodDetection:
        whitened = whiten(*series)
        prior = _log_prior(longest, floats((~jnp.isnan(series[0])).sum()))
        by_events = event_evidence(series[0], longest)
        # Where events are too few for the Gaussian model, they must show the period themselves.
        ceiling = jnp.where(by_events >= -prior, jnp.inf, by_events + prior)

        def look(attempt: Array, found: WholePeriod) -> WholePeriod:
            """Score the multiples of the period so far, with its own season taken out."""
            rest, base = _without_season(whitened, found.period, longest), found.period - 1
            offset = found.evidence[base] - prior[base] - logsumexp(rest.log_fit)

            def score(multiple: Array, evidence: Array) -> Array:
                period = multiple * found.period
                odds = offset + _log_evidence(rest, period, longest) + prior[period - 1]
                return evidence.at[period - 1].max(odds)

            nested = jnp.minimum(NESTED_MULTIPLES, longest // found.period) * ints(found.period > 1)
            last = ints(jnp.where(attempt == 0, longest, nested))
            evidence = lax.fori_loop(ints(2), last + 1, score, found.evidence)
            return _choose(jnp.minimum(evidence, ceiling), whitened.present.sum())

        # A strong short season hides a weak long one, hence the second look.
        nothing = jnp.full(longest, -jnp.inf, jnp.float32).at[0].set(0)
        found = lax.fori_loop(0, 2, look, WholePeriod(ints(1), nothing, ints(1)))
        plain = whitened.values[:, UNFILTERED]
        length = season_length(plain, whitened.present, found.period)
        return _with_lines(whitened, found, length, floats(prior > -jnp.inf).sum())

    if y.ndim == 1:
        return one((y, jnp.asarray(level)))
    return lax.map(one, (y, level), batch_size=max(1, 1024 // y.shape[1]))


def _with_lines(
    series: Whitened, found: WholePeriod, length: Array, longest: Array
) -> PeriodDetection:
    """With the lengths that no whole period shows, which replace the period if it was a mistake."""
    raw, logged = jnp.split(series.log_fit, 2)
    column = UNFILTERED + len(raw) * ints(logged.max() > raw.max())
    lines = find_lines(series.values[:, column], series.present)
    lines = lines._replace(share=jnp.where(lines.frequency * longest >= 1, lines.share, 0))
    span = floats(iota(len(series.present)) * ints(series.present)).max() + 1
    odds = found.evidence[found.period - 1]
    share = share_at(1 / length, series.values[:, column], series.present)
    lengths, is_mistake = season_lengths(lines, span, length, found.shorter, odds, share)
    length = jnp.where(is_mistake, lengths[0], length)
    period = jnp.where(is_mistake, ints(jnp.round(length)), found.period)
    evidence = found.evidence.at[period - 1].max(jnp.where(is_mistake, lines.margin, -jnp.inf))
    shorter = jnp.where(is_mistake, 1, found.shorter)
    return PeriodDetection(period, evidence, shorter, length, lengths)


def _log_prior(longest: int, samples: Array) -> Array:
    periods = np.arange(1, longest + 1)
    prior = CALENDAR_BONUS * np.isin(periods, CALENDAR_PERIODS) - LENGTH_PENALTY * np.log(periods)
    odds = floats(prior - 1) - CYCLES_PENALTY * floats(periods) / samples
    return jnp.where(floats(2 * periods) <= samples, odds, -jnp.inf).at[0].set(0)


def _fold(series: Whitened, period: Array, longest: int) -> tuple[Array, Array, Array]:
    """Each phase's count [P, 1] and means [P, F], and each sample's phase."""
    phase = remainder(iota(len(series.present)), period)
    columns = jnp.concatenate([series.present[:, None], series.values], axis=1)
    folded = tally(phase, columns, longest)
    return folded[:, :1], folded[:, 1:] / jnp.maximum(folded[:, :1], 1), phase


def _without_season(series: Whitened, period: Array, longest: int) -> Whitened:
    _, means, phase = _fold(series, period, longest)
    rest = series.values - series.present[:, None] * means[phase]
    left = (rest**2).sum(axis=0) / jnp.maximum((series.values**2).sum(axis=0), 1e-30)
    log_fit = series.log_fit - series.present.sum() / 2 * jnp.log(jnp.maximum(left, 1e-4))
    # What is left of an exact season is rounding error.
    return Whitened(jnp.where(left.min() > 1e-3, rest, 0), series.present, log_fit - log_fit.max())


def _log_evidence(series: Whitened, period: Array, longest: int) -> Array:
    """The log marginal likelihood of Gaussian phase means, the noise's scale integrated out."""
    counts, means, _ = _fold(series, period, longest)
    samples, total = counts.sum(), (series.values**2).sum(axis=0)
    between = (counts * means**2).sum(axis=0)
    within = jnp.maximum(total - between, 1e-4 * total)

    # Split the sum of squares between phases among the first harmonics and all the rest.
    harmonic = iota(HARMONICS) + 1
    angles = 2 * np.pi * floats(harmonic[:, None] * iota(longest)[None]) / floats(period)
    sizes = floats(jnp.where(2 * harmonic < period, 2, ints(2 * harmonic == period)))
    waves = (jnp.matmul(wave(angles), means, precision="highest") for wave in (jnp.cos, jnp.sin))
    power = sizes[:, None] * sum(wave**2 for wave in waves) / floats(period)
    shares = power / jnp.maximum((means**2).sum(axis=0), 1e-30)[None]
    shares = jnp.concatenate([shares, jnp.maximum(1 - shares.sum(axis=0, keepdims=True), 0)])
    sizes = jnp.append(sizes, floats(period) - 1 - sizes.sum())

    # The prior variance of each part over the noise's, for every strength and decay.
    strength, decay = floats(list(itertools.product(STRENGTHS, DECAYS))).T[:, :, None]
    orders = jnp.append(floats(harmonic), jnp.maximum(floats(period) / 4, HARMONICS + 1.0))
    weights = orders[None] ** -decay
    ratios = (
        samples
        * strength
        * weights
        / jnp.maximum(jnp.matmul(weights, sizes, precision="highest"), 1e-9)[:, None]
    )
    unexplained = jnp.matmul(1 / (1 + ratios), shares, precision="highest") * between[None]
    left = jnp.where(total[None] > 0, (within[None] + unexplained) / total[None], 1)
    fit = -samples / 2 * jnp.log(left)
    complexity = jnp.matmul(jnp.log1p(ratios), sizes, precision="highest")[:, None] / 2
    return logsumexp(series.log_fit[None] + fit - complexity) - math.log(len(ratios))


def _choose(evidence: Array, samples: Array) -> WholePeriod:
    """The best period, unless a shorter one leaves little for it to explain."""
    periods = iota(len(evidence)) + 1
    is_seasonal = (evidence > 0) & (periods > 1)

    def consider(index: Array, chosen: Array) -> Array:
        # A real season drifts, and a multiple of its period can always fit some of that drift.
        ratio = floats(periods[index]) / floats(periods[chosen])
        needed = NESTED_EVIDENCE + NESTED_GAIN * ratio * samples
        needed = jnp.where((chosen == 0) | (ratio < 1.5), 0, needed)
        is_better = is_seasonal[index] & (evidence[index] > evidence[chosen] + needed)
        return jnp.where(is_better, ints(index), chosen)

    chosen = lax.fori_loop(0, len(evidence), consider, ints(0))
    divides = ((chosen + 1) % periods == 0) & (periods <= chosen) & is_seasonal
    strongest = jnp.where(divides, evidence, 0).max()
    shorter = first_best(divides & (evidence > 0.8 * strongest))
    is_nested = (strongest > 0.3 * evidence[chosen]) & (chosen + 1 > 3 * (shorter + 1))
    return WholePeriod(chosen + 1, evidence, jnp.where(is_nested, shorter + 1, 1))
