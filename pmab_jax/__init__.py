from pmab_jax.bandits import PeriodicBandit, ReplayBandit, families
from pmab_jax.engine.simulate import simulate
from pmab_jax.periods.estimate import estimate_period
from pmab_jax.policies.sequential_elimination import SequentialElimination
from pmab_jax.policies.two_stage import TwoStage
from pmab_jax.policies.uniform import Uniform
