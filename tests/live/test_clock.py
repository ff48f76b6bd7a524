import copy
import io
import sys
import threading
import zoneinfo
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from dateutil import tz
from scipy.stats import norm

import pmab_jax as pm
from tests.own import Optimist
from tests.policies.examples import EXAMPLES
from tests.released import own

BERLIN, HOUR = ZoneInfo("Europe/Berlin"), timedelta(hours=1)
STORED = Path(__file__).parents[1] / "stored"
UNCLOCKED = (
    "two-stage",
    "sequential-elimination",
    "exp3s",
    "periodic-exp4",
    "sliding-window-ucb",
    "staged",
)


def daily(**clock):
    return pm.Agent(pm.PhaseThompson((24, 24, 24)), 3, 10**6, 0.5, **clock)


def test_each_request_has_its_own_draw_at_the_chance_that_is_reported():
    agent = daily()
    assert {agent.choose(0) for _ in range(40)} == {0, 1, 2}
    agent.observe(5, [0, 1, 2], [1.0, 0.5, 9.0])
    share = np.mean([agent.choose(29, available={0, 1}) == 0 for _ in range(1500)])
    beliefs, truth = agent.beliefs(53, available=[0, 1]), norm.cdf(0.5 / (0.5 * 2**0.5))
    assert share == pytest.approx(truth, abs=0.04) and beliefs.chance == pytest.approx(
        [truth, 1 - truth, 0], abs=0.02
    )
    assert beliefs.mean.tolist() == [1, 0.5, 9] and beliefs.std.tolist() == [0.5] * 3
    assert np.isnan(agent.beliefs(6).mean).all() and agent.t == 29


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in UNCLOCKED])
@pytest.mark.quick_cases("ucb", "phase-thompson", "epsilon-greedy")
def test_every_policy_that_can_learns_a_log_and_respects_availability(name):
    agent, random = pm.Agent(EXAMPLES[name], 3, 1000, 0.1), np.random.default_rng(0)
    arms = random.integers(3, size=900)
    agent.observe(
        random.integers(48, size=900),
        arms,
        np.array([0.2, 0.5, 0.8])[arms] + random.uniform(-0.1, 0.1, 900),
    )
    assert agent.choose(50, available=[0]) == 0
    chance = agent.beliefs(50, available=[0, 1]).chance
    assert chance[2] == 0 and (
        chance[1] == pytest.approx(0.5, abs=0.03)
        if name in ("uniform", "epsilon-greedy", "phase-softmax")
        else chance[1] > 0.9
    )
    assert (
        agent.add_arm(*[2] * bool(getattr(agent.policy, "periods", None))) == 3
        and agent.choose(51, [3]) == 3
    )


@pytest.mark.parametrize("name", UNCLOCKED)
def test_the_others_say_so(name):
    with pytest.raises(ValueError, match="on a clock"):
        pm.Agent(EXAMPLES[name], 3, 1000, 0.1).choose(0)


@pytest.mark.parametrize("policy", [pm.PhaseUCB((2, 3)), pm.DiscountedUCB(0.9)])
def test_late_and_shuffled_rewards_teach_what_prompt_ones_do(policy):
    prompt, late, log = pm.Agent(policy, 2, 99, 0.5), pm.Agent(policy, 2, 99, 0.5), []
    for t, reward in enumerate(np.random.default_rng(0).random(60)):
        log.append((t, prompt.select(), reward))
        prompt.update(reward)
    late.observe(*zip(*log[:29:-1], strict=True))
    for row in log[29::-1]:
        late.observe(*row)
    assert np.allclose(late.beliefs(61)[:2], prompt.beliefs(61)[:2], rtol=1e-5)


@pytest.mark.parametrize(
    "start",
    [
        datetime(2031, 1, 1, tzinfo=BERLIN),
        datetime(2031, 1, 1, tzinfo=tz.gettz("Europe/Berlin")),
        pd.Timestamp("2031-01-01", tz="Europe/Berlin"),
    ],
)
def test_phases_follow_the_local_clock_across_daylight_saving(start, tmp_path):
    agent = daily(start=start, step=HOUR)
    agent.observe(datetime(2031, 1, 5, 8, 30, tzinfo=UTC), 0, 1.0)
    agent.observe(
        pd.Series(pd.to_datetime(["2031-07-05 07:59Z", "2031-11-05 08:00Z"])), 0, [2.0, 6.0]
    )
    agent.save(tmp_path / "agent")
    for same in (agent, pm.Agent.load(tmp_path / "agent"), copy.deepcopy(agent)):
        for nine in (
            datetime(2032, 8, 1, 9, tzinfo=BERLIN),
            datetime(2032, 8, 1, 7, tzinfo=UTC),
            np.datetime64("2032-02-01T09:10"),
        ):
            assert same.beliefs(nine).mean[0] == 3
    loaded = pm.Agent.load(tmp_path / "agent")
    assert [loaded.choose(9999) for _ in range(20)] == [agent.choose(9999) for _ in range(20)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (([1, 2], [0, 3], 1.0), "no arm 3"),
        (([1, 2], 0, [1.0, np.nan]), "row 1"),
        (([1, 2], 0, np.ma.masked_array([1.0, 2.0], [0, 1])), "row 1"),
        (([1, 2], [0, 1, 2], 1.0), "one length"),
        ((1.5, 0, 1.0), "whole number"),
        (("2031-01-02", 0, 1.0), "step or a datetime"),
        ((datetime(2030, 1, 1), 0, 1.0), "before the agent's start"),
        ((datetime(2031, 1, 2, tzinfo=UTC), 0, 1.0), "has a zone"),
        ((1_700_000_000, 0, 1.0), "past the horizon"),
    ],
)
def test_a_bad_row_changes_nothing(row, message):
    agent = daily(start=datetime(2031, 1, 1), step=HOUR)
    with pytest.raises(ValueError, match=message):
        agent.observe(*row)
    assert agent.t == 0 and np.isinf(agent.beliefs(1).std).all()


def test_new_arms_and_parameters_keep_what_was_learnt(tmp_path):
    agent = daily()
    agent.observe(5, [0, 0, 0, 0, 2], [1.0, 1.0, 1.0, 1.0, 3.0])
    agent.add_arm()
    agent.save(tmp_path / "agent")
    agent = pm.Agent.load(tmp_path / "agent")
    agent.retune(sigma=2.0, horizon=10**7)
    beliefs = agent.beliefs(5 + 24 * 10**5)
    assert beliefs.std.tolist() == [1, np.inf, 2, np.inf] and beliefs.mean[::2].tolist() == [1, 3]
    for change, message in (
        (lambda: agent.retune(periods=(2,) * 4), "retuned"),
        (lambda: setattr(agent, "arms", 3), "no setter"),
    ):
        with pytest.raises((ValueError, AttributeError), match=message):
            change()
    hopeful = pm.Agent(Optimist(), 2, 99)
    hopeful.observe(0, 0, 1.0)
    assert hopeful.add_arm() == 2 and hopeful.choose(0) == 1
    with pytest.raises(ValueError, match="mixed the old value"):
        hopeful.retune(hope=3.0)


@pytest.mark.slow
def test_threads_lose_no_accepted_reward():
    agent, accepted = pm.Agent(pm.UCB(), 1, 10**6, 1.0), []

    def work():
        for _ in range(500):
            agent.observe(agent.t, agent.choose(agent.t), 1.0)
            agent.select()
            try:
                agent.update(1.0)
            except ValueError:  # another thread has answered this step
                continue
            accepted.append(1)

    threads, interval = [threading.Thread(target=work) for _ in range(4)], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    sys.setswitchinterval(interval)
    assert agent.t == len(accepted) and round(agent.beliefs().std[0] ** -2.0) == 2000 + len(
        accepted
    )


def test_a_users_policy_is_recognised_by_content_and_version_1_still_opens(tmp_path):
    policy = own.Tabled(own.weights(600), rate=0.01)
    with pytest.warns(UserWarning, match="save the agent again"):
        pm.Agent.load(STORED / "own-agents-v1" / "large.npz", policy).save(tmp_path / "new")
    assert (
        pm.Agent.load(
            STORED / "own-agents-v1" / "small.npz", own.Tabled(own.weights(6), rate=0.01)
        ).t
        == 9
    )
    assert pm.Agent.load(tmp_path / "new", policy).t == 9
    policy.params["w"][300] = 7
    with pytest.raises(ValueError, match="saved with Tabled's params"):
        pm.Agent.load(tmp_path / "new", policy)


def test_a_version_2_file_opens_whole():
    agent = pm.Agent.load(STORED / "agent-v2.npz")
    assert agent.beliefs(datetime(2031, 7, 1, 7, tzinfo=UTC)).mean[:2].tolist() == [1, 2]
    assert (agent.arms, agent.t, agent._requests) == (3, 33, 2)


def test_a_job_that_never_saves_gets_another_draw_at_each_step(tmp_path):
    daily().save(tmp_path / "agent")
    assert {pm.Agent.load(tmp_path / "agent").choose(24 * day) for day in range(12)} == {0, 1, 2}


@pytest.mark.parametrize("policy", [pm.EpsilonGreedy(0.0), pm.PhaseSoftmax((2, 2, 2))])
def test_requests_before_any_reward_are_spread(policy):
    chance = pm.Agent(policy, 3, 99, 0.1).beliefs(0).chance
    assert chance == pytest.approx([1 / 3] * 3, abs=0.03)


NINE = datetime(2031, 7, 1, 9, tzinfo=BERLIN)
ZONED = pa.array([NINE], pa.timestamp("us", "Europe/Berlin"))


@pytest.mark.parametrize(
    "at",
    [
        ZONED,
        ZONED[0],
        list(ZONED),
        pa.chunked_array([ZONED]),
        ZONED.cast(pa.timestamp("s", "UTC")),
        pd.Series(ZONED, dtype=pd.ArrowDtype(ZONED.type)),
        pd.Series([NINE], dtype=object),
        pd.Series([NINE], dtype="category"),
        pd.Series([9], dtype=object),
        pd.Series([9], dtype="Int64"),
        xr.DataArray(pd.DatetimeIndex([NINE])),
        xr.DataArray([np.datetime64("2031-07-01T09:00")]),
        xr.DataArray(np.datetime64("2031-07-01T09:00")),
        xr.DataArray([9]),
        np.ma.masked_array(np.array(["2031-07-01T09"], "datetime64[h]"), [False]),
    ],
)
def test_times_in_any_container_keep_their_zone(at):
    agent = daily(start=datetime(2031, 7, 1, tzinfo=BERLIN), step=HOUR)
    agent.observe(at, 0, 1.0)
    assert agent.t == 9


@pytest.mark.parametrize(
    "at",
    [
        np.ma.masked_array(np.array(["2031-07-02"] * 2, "datetime64[h]"), [False, True]),
        [np.datetime64("2031-07-02"), np.ma.masked],
        pa.array([NINE, None], ZONED.type),
        pd.Series([NINE, None], dtype=object),
    ],
)
def test_a_time_that_is_masked_or_missing_is_refused(at):
    agent = daily(start=datetime(2031, 7, 1, tzinfo=BERLIN), step=HOUR)
    with pytest.raises(ValueError, match="leave out that row"):
        agent.observe(at, 0, 1.0)


def test_a_zone_from_a_file_is_saved_by_its_name_or_not_at_all(tmp_path):
    paths = (Path(folder, "Europe", "Berlin") for folder in zoneinfo.TZPATH)
    if (path := next(filter(Path.exists, paths), None)) is None:
        pytest.skip("this system has no files of zones")
    with path.open("rb") as file:
        named, nameless = map(ZoneInfo.from_file, (file, io.BytesIO(path.read_bytes())))
    daily(start=datetime(2031, 1, 1, tzinfo=named), step=HOUR).save(tmp_path / "agent")
    agent = pm.Agent.load(tmp_path / "agent")
    agent.choose(NINE)
    assert agent.t % 24 == 9
    with pytest.raises(ValueError, match="no name to save"):
        daily(start=datetime(2031, 1, 1, tzinfo=nameless), step=HOUR).save(tmp_path / "agent")


def test_available_takes_a_mask_of_booleans_and_no_repeats():
    agent = daily()
    assert agent.choose(0, [False, False, True]) == agent.choose(0, np.arange(3) == 2) == 2
    for wrong, message in (([0, 0, 1], "twice"), ([True], "one for each"), ([False] * 3, "empty")):
        with pytest.raises(ValueError, match=message):
            agent.choose(0, wrong)
