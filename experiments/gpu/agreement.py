"""Whether a contender's answer is the one that the package gives on the CPU."""

import numpy as np

from experiments.gpu.jobs import CORES, Job, Simulation, play
from experiments.gpu.parts import Finding
from experiments.gpu.processes import Lane

FEWEST_RUNS, MOST_RUNS = 16, 4096  # of a reference, which must show how much runs vary
MOST_ERRORS = 4
LEAST_ERROR = 2.5e-4  # of the mean: where runs hardly differ, float32's rounding is all there is
MOST_DISTANCE = 0.1  # between gradients, which a run that takes another path moves a little

_references: dict[str, np.ndarray] = {}


def reference(job: Job, lane: Lane) -> np.ndarray:
    """The CPU's answer. A run depends on its number alone, so the first ones serve for many."""
    if isinstance(job, Simulation):
        job = job.replace(runs=min(max(job.runs, FEWEST_RUNS), MOST_RUNS))
    if repr(job) not in _references:
        _references[repr(job)] = lane.cpu(play, CORES, job)
    return _references[repr(job)]


def compare(answer: np.ndarray, expected: np.ndarray, least_equal: float = 0) -> Finding:
    """Means must agree within their errors, and the share `least_equal` of runs one for one."""
    if not (np.isfinite(answer).all() and np.isfinite(expected).all()):
        return Finding([""], "some results are not finite")
    if answer.ndim == 1:
        distance = np.linalg.norm(answer - expected) / np.linalg.norm(expected)
        fault = "" if distance <= MOST_DISTANCE else "the gradients differ"
        return Finding([f"{distance:.1e} apart, relatively"], fault)
    expected = expected[: len(answer)]  # a rival gives no rewards
    runs = np.array([answer.shape[1], expected.shape[1]])
    in_both = slice(runs.min())
    equal = np.isclose(answer[:, in_both], expected[:, in_both], 1e-4, 1e-4).mean(axis=1).min()
    ours, theirs = (x.mean(axis=1, dtype=float) for x in (answer, expected))
    # The larger spread serves for both, since one sample may lack the other's rare bad runs.
    spread = np.maximum(*(x.std(axis=1, dtype=float) for x in (answer, expected)))
    error = np.maximum(spread * (1 / runs).sum() ** 0.5, LEAST_ERROR * (1 + abs(theirs)))
    apart = (abs(ours - theirs) / error).max()
    fault = "the means differ" if apart > MOST_ERRORS else ""
    fault = "too few runs are equal" if equal < least_equal else fault
    return Finding([f"{equal:.0%} of runs equal, means {apart:.1f} errors apart"], fault)
