"""The chosen numbers of `HarmonicThompson`. `experiments/ablation.py` tests each of its rules.

Variances are in units of the rewards' pooled variance, so none depends on the rewards' scale.
"""

from typing import NamedTuple


class Constants(NamedTuple):
    """The numbers that fix no shape, so that an experiment can vary them in one compilation."""

    # The model.
    noise: float = 0.28  # a reward's variance about its mean
    quiet_noise: float = 0.004  # the same in the last filter, which follows a change at once
    weak_season: float = 0.08  # the prior variance of a season, in two of the filters
    strong_season: float = 3.5  # and in the others
    drift: float = 0.35  # the variance of each of the two drifts
    fast_fading: float = 30.0  # the steps over which one drift is forgotten
    slow_fading: float = 6000.0  # and the other
    wandering: float = 1.8e-4  # the share of its prior variance that a wave gains in a step
    proportional_noise: float = 0.9  # the share of noise that grows with the mean, as in counts

    # Weighing the filters, and learning the scale.
    tempering: float = 0.1  # the power of the filters' likelihoods, since none is quite right
    shared_pulls: float = 400.0  # the other arms' evidence counts as at most this many pulls
    evidence_pulls: float = 2400.0  # the pulls over which evidence fades
    pooled_pulls: float = 4.0  # what the pooled variance counts for, beside a filter's own errors

    # The index.
    shared_drift: float = 0.25  # the part of the fast drift that is taken to move all arms alike
    optimism: float = 0.43  # standard deviations above the mean
    jitter: float = 0.13  # the standard deviation of that
    unseen_phases: float = 0.14  # times ln t: the extra weight of a strong season's variance
    bad_luck: float = 4.5  # times ln t / pulls: the variance of an arm that may have been unlucky
    rare_rewards: float = 1.0  # the weight of the allowances for rewards that mostly tie
    comeback: float = 350.0  # that of a former leader being back
    hidden_season: float = 0.7  # that of an unseen season as large as the gap to the leader

    # Learning the seasons.
    unfound_waves: float = 3.0  # the weight of an arm's variance, until it shows a wave
    search_pulls: float = 60.0  # or has about this many pulls
    spot_checks: float = 4.0  # over t: the chance of pulling some such arm, once one shows a wave
    ridge: float = 3.0  # the noise's variance over an amplitude's prior variance
    whole_prior: float = 0.5  # over p^2: the prior chance of the whole period p
    wave_sharing: float = 1.0  # what each other arm counts for, in the prior that one has a wave
    least_chance: float = 0.35  # that an arm has a wave, below which it goes without
    free_redness: float = 2.0  # allowed for, since a season's other waves look like drift too
    split: float = 2.0  # half the distance of twin waves, in standard errors of their frequency
    widest_split: float = 0.06  # the most for that, in turns over the steps remembered
    twins_life: float = 2.0**18  # the pulls in which twin waves may part by half a turn


LEVEL = 10.0  # the prior variance of an arm's level about its first reward
LOUDEST = 4.0  # the most that proportional noise is multiplied by
CEILING = 4.0  # times its prior variance: the most for a term that is never observed
MOST_UNAGED = 256  # steps or pulls; the fast drift must not fade out of float32's range in as many

HARMONICS = 12  # of a season that is told; harmonic j has the prior weight j^-2
OUTER_WEIGHT = 0.1  # in place of 1, for a season with a shorter one inside it
MOST_TOLD = 18  # waves, unless more seasons than that are given

LEARNT_WAVES = 10  # for each arm
MOST_NEW = 4  # waves in one review
REMEMBERED = 2**16  # pulls
FIRST_REVIEW = 32  # pulls
GROWTH = 0.33  # of the memory between reviews
FEWEST_CYCLES = 2  # of a wave, in the steps remembered
FAVOURED_PERIODS = range(2, 65)  # whole periods whose lower hurdle the periodogram allows for
SLIP = 4.0  # standard errors by which a frequency must move to be news
