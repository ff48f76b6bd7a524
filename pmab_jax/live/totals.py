"""An agent that starts from the totals of past pulls, however many there were."""

import datetime

import numpy as np

from pmab_jax.core.checks import MAX_HORIZON
from pmab_jax.live.agent import Agent
from pmab_jax.policies.baselines.thompson import PhaseThompson

MOST_COUNTED = 2**30  # pulls of an arm at a phase; counts are int32, and must have room to grow


def agent_from_totals(
    policy: PhaseThompson,
    steps: np.ndarray,
    arms: np.ndarray,
    pulls: np.ndarray,
    rewards: np.ndarray,
    start: datetime.datetime | None,
    step: datetime.timedelta | None,
) -> Agent:
    """As if it had observed each row's `pulls`, which paid `rewards` in all."""
    periods = np.array(policy.periods)
    agent = Agent(policy, len(periods), MAX_HORIZON, start=start, step=step)
    rows = (periods.cumsum() - periods)[arms] + steps % periods[arms]
    counts, sums = (np.bincount(rows, x, periods.sum()) for x in (pulls, rewards))
    kept = np.minimum(counts, MOST_COUNTED)
    totals = (sums * kept / np.maximum(counts, 1)).astype(np.float32)
    # The only lines that know how the policy keeps its state: a row for each phase of each arm.
    state = agent._state
    state = state._replace(counts=state.counts + kept.astype(np.int32), sums=state.sums.add(totals))
    agent._move(state, int(steps.max()))
    return agent
