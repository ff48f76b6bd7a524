"""Environments: what each arm pays at each step."""

from pmab_jax.bandits.periodic import PeriodicBandit
from pmab_jax.bandits.replay import ReplayBandit

Bandit = PeriodicBandit | ReplayBandit

__all__ = ["Bandit", "PeriodicBandit", "ReplayBandit"]
