"""Algorithm 1's best H and g, read off exact curves over H several times as fast as by search."""

import numpy as np

from pmab_jax.gradients.coordinates import Coordinates, Point
from pmab_jax.gradients.family import Family
from pmab_jax.sweeps.exact_curve import curves_over_H, full_name, has_exact_curve

BLUR = 0.08  # in ln H: the edge of a plateau is where a few lucky runs put it, so seek its middle
AROUND = np.linspace(-2.5, 1.25, 400, dtype=np.float32)  # the start, in ln H and ln g
HEATS = ((12, 4), (5, 24))  # values of g, and batches of runs


def best_threshold(family: Family, space: Coordinates) -> Point | None:
    """None unless the regret is tuned in H alone, or in H and g."""
    from scipy.ndimage import gaussian_filter1d

    policy, places = space.request.policy, {k.name: k.place for k in space.parameters}
    H, g = (places.pop(full_name(policy, name), None) for name in "Hg")
    if H is None or places or family.objective.jaxpr is not None or not has_exact_curve(policy):
        return None
    best, logs = space.start, space.start[H] + AROUND
    extent = AROUND[[0, -1]] + (0 if g is None else best[g])
    for count, batches in HEATS[g is None :]:
        points = [best]
        if g is not None:
            wholes = np.unique(np.exp(np.linspace(extent[0], extent[1], count)).round().clip(1))
            points = [x for y in np.log(wholes) if space.is_valid(x := best | {g: y})] or points
        requests, runs = family.take(list(map(space.policy, points)), batches, in_part=False)
        curves = curves_over_H(family.key, requests, runs, 0.999 * np.exp(logs[0]))
        means = np.array([curve.at(np.exp(logs)).mean(axis=0) for curve in curves], np.float64)
        blurred = gaussian_filter1d(means, BLUR / (logs[1] - logs[0]), mode="nearest")
        row = int(blurred.min(axis=1).argmin())
        # Of points that are as good to a thousandth, the middle one is safest.
        best = points[row] | {H: np.median(logs[blurred[row] <= blurred[row].min() * 1.001])}
        if g is not None:
            extent = np.array([x[g] for x in points]).take([row - 1, row + 1], mode="clip")
    return best
