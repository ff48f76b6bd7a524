import json
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmab_jax as pm
from tests.cli.conftest import ODD_NAME

RANDOM = np.random.default_rng(0)
# Ten days in UTC, across Berlin's change to summer time.
TIMES = pd.Timestamp("2031-03-25", tz="UTC") + pd.to_timedelta(
    RANDOM.uniform(0, 240, 9000), "h"
).round("s")
HOURS = TIMES.tz_convert("Europe/Berlin").hour.to_numpy()


def write_log(arms):
    """The second arm is better from 08:00 to 17:59 in Berlin, and the first otherwise."""
    is_better = (arms == 1) == ((HOURS >= 8) & (HOURS < 18))
    clicks = RANDOM.random(len(arms)) < np.where(is_better, 0.5, 0.2)
    frame = pd.DataFrame(
        {
            "when": TIMES,
            "user": range(7, 7 + 3 * len(arms), 3),
            "variant": np.array([ODD_NAME, "b"])[arms],
            "clicked": clicks,
        }
    )
    frame.to_csv("log.csv", index=False)


def test_a_plan_by_the_local_clock_and_an_agent_that_goes_on(pmab):
    write_log(RANDOM.integers(2, size=9000))
    code, out, _ = pmab("advise", "log.csv", "--zone", "Europe/Berlin", "--json", "--save", "agent")
    report = json.loads(out)
    assert code == 0 and (report["period"], report["step_seconds"]) == (24, 3600)
    assert report["plan"][0]["at"] == "2031-04-04T02:00:00+02:00"
    for phase in report["plan"]:
        is_day = 8 <= datetime.fromisoformat(phase["at"]).hour < 18
        assert (
            phase["arm"] == ("b" if is_day else ODD_NAME)
            and phase["chance"] > 0.95
            and not phase["too_little"]
        )
    agent = pm.Agent.load("agent")
    assert [agent.choose(datetime(2031, 12, 1, hour, tzinfo=UTC)) for hour in (6, 7)] == [0, 1]


def test_a_saved_agent_is_replaced_only_on_request(pmab):
    write_log(np.arange(9000) % 2)
    Path("agent").write_bytes(b"trained")
    command = ["advise", "log.csv", "--json", "--save", "agent"]
    assert "--overwrite" in pmab(*command)[0] and Path("agent").read_bytes() == b"trained"
    assert pmab(*command, "--overwrite")[0] == 0 and pm.Agent.load("agent").arms == 2


def test_it_says_where_a_biased_log_is_silent(pmab):
    write_log(np.where(HOURS == 3, 1, RANDOM.integers(2, size=9000)))
    plan = json.loads(pmab("advise", "log.csv", "--zone", "Europe/Berlin", "--json")[1])["plan"]
    assert [phase["at"][11:16] for phase in plan if phase["too_little"]] == ["03:00"]
    code, out, _ = pmab("advise", "log.csv", "--zone", "Europe/Berlin")
    assert (
        code == 0
        and "At 1 of 24 phases" in out
        and "\x1b" not in out
        and Path("advice.png").exists()
    )


@pytest.mark.slow
def test_a_log_of_steps_and_numbered_arms(pmab):
    steps, arms = np.repeat(np.arange(350), 6), RANDOM.integers(3, size=2100)
    pd.DataFrame(
        {"step": steps, "arm": arms, "reward": (steps % 7 == arms) + RANDOM.normal(0, 0.2, 2100)}
    ).to_csv("log.csv", index=False)
    report = json.loads(pmab("advise", "log.csv", "--json")[1])
    assert report["period"] == 7 and [phase["arm"] for phase in report["plan"][:3]] == [
        "0",
        "1",
        "2",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("advise hourly.csv", "use pmab run"),
        ("advise log.csv --zone Berlin", "--zone takes"),
        ("advise log.csv --step 5", "--step takes"),
        ("advise log.csv --save log.csv", "not the log"),
        ("run log.csv", "pmab advise"),
    ],
)
def test_errors(pmab, arguments, message):
    Path("log.csv").write_bytes(
        (Path(__file__).parents[1] / "files" / "cases" / "event_log.csv").read_bytes()
    )
    assert message in pmab(*arguments.split())[0]


@pytest.mark.slow
def test_evaluate_ranks_policies_on_the_logs_own_clock(pmab):
    write_log(RANDOM.integers(2, size=9000))
    command = "evaluate log.csv --zone Europe/Berlin --policy advice phase-thompson always:b"
    code, out, err = pmab(*command.split(), "--json")
    found = json.loads(out)["policies"]
    assert code == 0 and "chance 1/2" in err and 4000 < found["phase-thompson"]["rows"] < 5000
    assert [x["reward"] for x in found.values()] == pytest.approx([0.5, 0.48, 0.325], abs=0.03)
    code, out, _ = pmab("evaluate", "log.csv", "--policy", f"always:{ODD_NAME}")
    assert code == 0 and "effective" in out and "\x1b" not in out
    assert "Did you mean" in pmab("evaluate", "log.csv", "--policy", "thomson")[0]


def test_no_plan_is_printed_where_the_log_shows_no_difference(pmab):
    cases = Path(__file__).parents[1] / "logs" / "cases"
    code, out, _ = pmab("advise", cases / "one_row_each.csv")
    assert code == 0 and out.startswith("The log shows no clear") and "chance it is" not in out
    report = json.loads(pmab("advise", cases / "one_row_each.csv", "--json")[1])
    assert report["clear"] is False and report["plan"][0]["chance"] is None
    assert "--blank zero" in pmab("advise", cases / "blank_revenue.csv", "--json")[0]
    report = json.loads(pmab("advise", cases / "blank_revenue.csv", "--blank", "zero", "--json")[1])
    assert report["clear"] is True and report["plan"][0]["arm"] == "cheap"
