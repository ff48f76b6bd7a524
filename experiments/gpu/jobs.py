"""What the report computes, and the contenders that compute it. Workers run these functions."""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

import pmab_jax as pm
from experiments.benchmarks.timing import SIGMA
from experiments.common import SHORT_PERIODS, key
from experiments.gpu.internals import use_accelerator_profile
from experiments.network import ARMS, PERIOD, PhaseNetwork, first_weights

Call = Callable[[], np.ndarray]

H_AND_G = {"H": np.geomspace(0.2, 4, 64), "g": np.arange(6, 38, 2)}
ESTIMATORS = ("score function", "differences", "random directions", "likelihood ratio")
TINY_RUNS, TINY_HORIZON = 16, 64
TINY_WITH_OPENING = 1024  # steps, so that stage one has enough for a spectrum


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    horizon: int
    runs: int

    def call(self) -> Call:
        """The package's way to do it. The inputs are made first, so that timing leaves them out."""
        raise NotImplementedError

    def steps(self) -> int:
        return self.horizon * self.runs

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def tiny(self) -> Self:
        return self.replace(runs=min(self.runs, TINY_RUNS), horizon=TINY_HORIZON)


@dataclasses.dataclass(frozen=True)
class Simulation(Job):
    """Its answer is [2, runs]: the regrets and the rewards."""

    policy: pm.Policy
    engine: str = "step"
    family: str = "sinusoids"
    periods: tuple[int, ...] = SHORT_PERIODS
    noise: str = "gaussian"
    sigma: float = SIGMA

    def bandit(self) -> pm.PeriodicBandit:
        return getattr(pm.families, self.family)(key(), self.periods, self.sigma, noise=self.noise)

    def call(self) -> Call:
        given = key(1), self.bandit(), self.policy, self.horizon, self.runs

        def play() -> np.ndarray:
            result = pm.simulate(*given, engine=self.engine)
            return np.stack([result.regret, result.reward])

        return play

    def tiny(self) -> Self:
        has_opening = isinstance(self.policy, pm.TwoStage | pm.Staged)
        return super().tiny().replace(horizon=TINY_WITH_OPENING if has_opening else TINY_HORIZON)


@dataclasses.dataclass(frozen=True)
class Map(Job):
    """`TwoStage` over H and g, with a run on each instance. Its answer is [points, runs]."""

    def sweep(self) -> Callable[..., Any]:
        family = pm.families.sinusoids(key(), SHORT_PERIODS, 0.3, instances=self.runs)
        given = family, pm.TwoStage(), self.horizon, self.runs
        return functools.partial(pm.sweep, *given, curves=False, progress=False)

    def call(self) -> Call:
        sweep = self.sweep()
        return lambda: sweep(H_AND_G).regret.values.reshape(-1, self.runs)

    def steps(self) -> int:
        return super().steps() * len(H_AND_G["H"]) * len(H_AND_G["g"])

    def tiny(self) -> Self:
        return super().tiny().replace(horizon=self.horizon)  # leaping is cheap, and g needs it


@dataclasses.dataclass(frozen=True)
class Gradient(Job):
    """Of the expected regret, by one of `ESTIMATORS`. Its answer is a vector."""

    estimator: str

    def problem(self) -> tuple[PyTree, Callable[[PyTree], tuple[pm.Bandit, pm.Policy]]]:
        """Numbers that the estimator suits, and what they are numbers of."""
        bandit = pm.families.sinusoids(key(), (PERIOD,) * ARMS, 0.3)
        if self.estimator == "score function":
            # The last layer starts at zero, which would leave the others no gradient.
            *layers, last = first_weights(key(), 58)
            return [*layers, last + 0.02], lambda x: (bandit, PhaseNetwork(x))
        if self.estimator == "differences":
            return 2.0, lambda x: (bandit, pm.UCB(x))
        if self.estimator == "random directions":
            return bandit.means, lambda x: (bandit.replace(means=x), pm.UCB())
        table = np.random.default_rng(0).random((self.horizon, ARMS), np.float32)
        return table, lambda x: (pm.ReplayBandit.from_means(x, 0.3), pm.UCB())

    def call(self) -> Call:
        point, build = self.problem()
        # An outer `jit` would bypass the package's compiler options and stored programs.
        regret = functools.partial(pm.expected_regret, key(1), estimator=self.estimator)
        slope = jax.grad(lambda x: regret(*build(x), self.horizon, self.runs))

        def flat_slope() -> np.ndarray:
            with jax.default_matmul_precision("highest"):  # TF32 would change a network's choices
                return np.asarray(ravel_pytree(slope(point))[0])

        return flat_slope


class Contender(NamedTuple):
    """One way to do a job."""

    name: str
    changes: Mapping[str, Any] | None = None  # to the accelerator's profile; None on the CPU's side
    instead: Callable[[Simulation], Call] | None = None  # of the package's own call

    def call(self, job: Job) -> Call:
        if self.changes is not None:
            use_accelerator_profile(self.changes)
        if self.instead is None:
            return job.call()
        assert isinstance(job, Simulation)
        return self.instead(job)


def device_kind() -> str:
    return jax.devices()[0].device_kind


def play(contender: Contender, job: Job) -> np.ndarray:
    return contender.call(job)()


def _rival(module: str, function: str, job: Simulation) -> Call:
    """Its answer is [1, runs], the regrets. Only the worker that needs Numba imports it."""
    loop = getattr(importlib.import_module(f"experiments.{module}"), function)
    bandit = job.bandit()
    given = np.asarray(bandit.means), np.asarray(bandit.periods), job.sigma, job.horizon, job.runs
    return lambda: np.asarray(loop(*given))[None]


def _plain_jax(job: Simulation) -> Call:
    is_ucb = isinstance(job.policy, pm.PhaseUCB)
    return _rival("benchmarks.plain_jax", "phase_ucb" if is_ucb else "two_stage", job)


def _numba_cuda(job: Simulation) -> Call:
    is_ucb = isinstance(job.policy, pm.PhaseUCB)
    return _rival("gpu.numba_kernels", "phase_ucb" if is_ucb else "tournament", job)


def _mosaic(job: Simulation) -> Call:
    from experiments.gpu.mosaic_kernel import phase_ucb

    given = key(1), job.bandit().means, job.sigma, job.periods, job.horizon, job.runs
    return lambda: np.asarray(phase_ucb(*given, interpret=jax.default_backend() == "cpu"))


CORES = Contender("the CPU's cores")
SHIPPED = Contender("the package", {})
COMMAND_BUFFERS = Contender(
    "command buffers",
    {
        "compiler_options": [
            ("xla_gpu_enable_command_buffer", "FUSION,CUSTOM_CALL,CONDITIONAL,WHILE")
        ]
    },
)
PLAIN_JAX = Contender("vmap of scan", {}, _plain_jax)
NUMBA_CUDA = Contender("Numba CUDA", {}, _numba_cuda)
MOSAIC = Contender("the Mosaic kernel", {}, _mosaic)
