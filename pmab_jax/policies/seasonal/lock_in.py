"""The rules that keep `HarmonicThompson` from giving up an arm for good.

The filters are sure of their own model. These are for the ways in which it may be wrong.
"""

import jax.numpy as jnp
from jax import Array

from pmab_jax.core.arrays import floats
from pmab_jax.core.types import PerArm, Step
from pmab_jax.policies.seasonal.chains import chained_sum
from pmab_jax.policies.seasonal.constants import Constants
from pmab_jax.policies.seasonal.reward_scale import Scale


def against_lock_in(
    constants: Constants,
    scale: Scale,
    t: Step,
    idle_steps: Array,
    mean: PerArm,
    variance: PerArm,
    drifting: PerArm,
    unexplained: PerArm | None,
) -> PerArm:
    """Variance to add, in units.

    `drifting` is the chance that an arm drifts, and `unexplained` that no wave of it is found yet.
    That is None when the seasons are given.
    """
    epoch, pulls = floats(t) + 1, floats(jnp.maximum(scale.pulls, 1))
    idle, shares = floats(idle_steps) / epoch, pulls / chained_sum(pulls)
    gap = jnp.where(scale.pulls > 0, mean, -jnp.inf).max() - mean
    gap = jnp.where(scale.pulls > 0, gap, 0) / jnp.sqrt(scale.unit)

    # Its few pulls may have been unlucky. A fresh pull settles that only where arms drift and
    # rewards seldom tie. And its few pulls at this phase may all have missed a rare reward.
    rarity = constants.rare_rewards * (1 / scale.distinct_share - 1)
    tied = constants.rare_rewards * jnp.maximum(1 - 2 * scale.distinct_share, 0)
    drift = chained_sum(shares * drifting)
    doubt = jnp.maximum(jnp.maximum(idle, tied), 1 - drift)
    unlucky = constants.bad_luck * doubt * (1 + rarity / pulls) / pulls
    unlucky = jnp.log(epoch) * (unlucky + 2 * tied * rarity * variance * variance)
    # Where arms drift, a former leader may be back.
    back = constants.comeback * drift * idle * (shares * gap) ** 2
    # Its season may be as large as its gap to the leader, if it was seen only at night.
    hidden = constants.hidden_season * gap * gap * epoch / (len(pulls) * pulls**3)
    # Drift brings arms back by itself, and they show their waves then.
    steady = jnp.maximum(1 - drift, 0)
    if unexplained is None:
        return unlucky + back + hidden * variance * steady
    # Until it has the pulls to show a wave, all its variance may be one.
    weight = constants.unfound_waves * steady
    fading = 1 + (pulls * scale.distinct_share / constants.search_pulls) ** 4
    unfound = weight * scale.distinct_share / fading * (scale.variance / scale.unit + 1 / pulls)
    return unlucky + back + unexplained * (unfound + hidden * (variance + weight))


def spot_check_chances(constants: Constants, scale: Scale, unexplained: PerArm) -> PerArm:
    """The chance of pulling each arm whatever its index, which falls as 1 / t.

    An arm that shows no wave, while another does, may have been pulled only when all are low. Its
    rewards then look certain, so no variance would bring it back. Such arms share one allowance, so
    that its cost does not grow with their number.
    """
    is_odd = unexplained * (1 - unexplained.min())
    shares = is_odd / jnp.maximum(chained_sum(is_odd), 1)
    return constants.spot_checks * shares / (chained_sum(floats(scale.pulls)) + 1)
