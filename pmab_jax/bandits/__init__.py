"""Environments: what each arm pays at each step."""

from pmab_jax.bandits.base import Bandit
from pmab_jax.bandits.harmonic import HarmonicBandit
from pmab_jax.bandits.periodic import PeriodicBandit
from pmab_jax.bandits.replay import ReplayBandit

__all__ = ["Bandit", "HarmonicBandit", "PeriodicBandit", "ReplayBandit"]
