"""A time far ahead is refused unless it is asked for, and ordinary pauses are not."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import pmab_jax as pm

START, HOUR, DAY = datetime(1990, 1, 1), timedelta(hours=1), timedelta(days=1)


def forgetful(step=HOUR, start=START):
    return pm.Agent(pm.DiscountedUCB(), 2, 2 * 10**9, 0.1, start=step and start, step=step)


@pytest.mark.parametrize(
    ("step", "far"),
    [
        (HOUR, datetime(2000, 1, 1)),
        (HOUR, datetime(1991, 1, 1)),
        (HOUR, 1_700_000_000),  # a Unix time
        (timedelta(seconds=1), datetime(2000, 1, 1)),
        (30 * DAY, datetime(2000, 1, 1)),
        (None, 3650),
    ],
)
@pytest.mark.parametrize("steps", [0, 3])
def test_a_far_jump_is_refused_and_the_agent_still_learns(step, far, steps):
    agent = forgetful(step)
    agent.observe(np.arange(steps), 0, 1.0)
    near = 2 if isinstance(far, int) else START + 2 * step
    for move in (
        lambda: agent.observe(far, 0, 1.0),
        lambda: agent.observe([far, near], 0, 1.0),
        lambda: agent.choose(far),
    ):
        with pytest.raises(ValueError, match=r"would jump from.*jump=True"):
            move()
    agent.observe(3, 1, 5.0)
    assert agent.t == 3 and agent.beliefs().mean[1] == pytest.approx(5)


def test_a_jump_that_is_asked_for_is_made():
    agent = forgetful()
    agent.choose(10**5, jump=True)
    agent.observe([2 * 10**5, 3 * 10**5], 0, 1.0, jump=True)
    agent.skip(10**5)
    agent.observe(4 * 10**5 + 1, 1, 5.0)
    assert agent.t == 4 * 10**5 + 1 and agent.beliefs().mean[1] == pytest.approx(5)


@pytest.mark.parametrize(
    ("step", "pause"),
    [(timedelta(seconds=1), 3 * 86_400), (HOUR, 24 * 180), (365 * DAY, 2), (None, 2 * 1440)],
)
def test_a_pause_is_no_jump(step, pause):
    agent = forgetful(step)
    agent.choose(pause)
    agent.observe(2 * pause, 0, 1.0)
    assert agent.t == 2 * pause


@pytest.mark.parametrize("step", [HOUR, None])
def test_a_long_log_that_begins_late_is_a_warm_start(step):
    agent, steps = forgetful(step), np.arange(50_000, 150_000, 100)
    agent.observe(steps[::-1], 0, 1.0)
    agent.observe(steps + 100_000, 0, 1.0)
    assert agent.t == 249_900


def test_today_is_no_jump_however_old_the_agent_is():
    agent, today = forgetful(DAY), datetime.now()
    agent.choose(today)
    assert agent.t == (today - START).days
    with pytest.raises(ValueError, match="would jump"):
        agent.choose(today + 365 * DAY)


def test_the_agent_of_a_log_with_a_closed_year_has_seen_it_all():
    days = pd.date_range(START, periods=28).append(pd.date_range("1992-01-01", periods=28))
    rewards = np.arange(56) % 2 + np.random.default_rng(0).normal(0, 0.1, 56)
    log = pd.DataFrame({"time": days, "arm": ["a", "b"] * 28, "reward": rewards})
    agent = pm.advise(log, step="1D", period=1).agent
    assert agent.t == (days[-1] - START).days and agent.choose(datetime.now()) == 1
    with pytest.raises(ValueError, match="would jump"):
        agent.observe(datetime.now() + 3650 * DAY, 0, 1.0)
