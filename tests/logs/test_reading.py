from pathlib import Path

import pandas as pd
import pytest

import pmab_jax as pm

CASES = Path(__file__).parent / "cases"
HOURS = pd.date_range("2031-03-29", periods=72, freq="h", tz="UTC").repeat(2)
ROWS = pd.DataFrame({"time": HOURS, "arm": ["plum", "lime"] * 72})
ROWS["reward"] = 1 * ((HOURS.hour < 12) == (ROWS.arm == "plum"))


def totals(log):
    return {
        name: (log.rewards[log.arms == k].sum(), log.pulls[log.arms == k].sum())
        for k, name in enumerate(log.names)
    }


@pytest.mark.parametrize("name", ["events", "true_false_only", "yes_no_only", "no_time"])
@pytest.mark.quick_cases("events", "no_time")
def test_words_and_events_are_rewards(name):
    assert totals(pm.read_log(CASES / f"{name}.csv")) == {"lime": (10, 14), "plum": (4, 14)}


def test_a_word_that_the_user_names():
    frame = pd.DataFrame({"group": list("aabb"), "status": ["Bought", "left", "left", "waited"]})
    with pytest.raises(ValueError, match="--success"):
        pm.read_log(frame)
    assert totals(pm.read_log(frame, success="bought,waited")) == {"a": (1, 2), "b": (1, 2)}


def test_totals_rates_and_the_way_out():
    frame = pd.DataFrame({"variant": ["a", "b"], "shots": [200, 50], "ctr": [0.1, 0.2]})
    assert totals(pm.read_log(frame, trials="shots")) == {"a": (20, 200), "b": (10, 50)}
    log = pm.read_log(CASES / "totals.csv")
    assert log.pulls.sum() == 280_000 and any("'impressions'" in note for note in log.notes)
    assert pm.read_log(CASES / "totals.csv", trials="none").trials is None


def test_labels_that_look_like_months():
    log = pm.read_log(CASES / "month_like_names.csv")
    assert log.names == ("house", "may2031", "promo2031")
    months = pd.DataFrame({"campaign": ["may2031", "jun2031"] * 9, "reward": range(1, 37, 2)})
    assert pm.read_log(months, arm="campaign").names == ("jun2031", "may2031")


@pytest.mark.parametrize(
    ("zone", "spelling"),
    [
        ("UTC", "%Y-%m-%dT%H:%M:%SZ"),
        ("Europe/Berlin", "%Y-%m-%d %H:%M:%S%z"),
        ("Europe/Berlin", "%d.%m.%Y %H:%M %Z"),
        ("Asia/Kolkata", "%Y%m%dT%H%M%S%z"),
        ("America/New_York", "%a, %d %b %Y %H:%M:%S %z"),
        ("America/New_York", "%b %d, %Y %I:%M %p (%Z)"),
        ("UTC", "seconds"),
        ("UTC", "parquet"),
        ("Europe/Berlin", "parquet"),
        ("Europe/Berlin", "frame"),
    ],
)
@pytest.mark.slow
def test_every_spelling_of_a_zone_is_converted(zone, spelling, tmp_path):
    rows, path = ROWS.assign(time=ROWS.time.dt.tz_convert(zone)), tmp_path / "log"
    if spelling == "parquet":
        rows.to_parquet(path)
    elif spelling == "seconds":
        rows.assign(time=[int(x.timestamp()) for x in HOURS]).to_csv(path, index=False)
    elif spelling != "frame":
        rows.assign(time=rows.time.dt.strftime(spelling)).to_csv(path, index=False)
    plan = pm.advise(rows if spelling == "frame" else path, zone="Asia/Tokyo").plan
    assert sorted(x.hour for x in plan.index[plan.arm == "plum"]) == list(range(9, 21))


def test_an_ambiguous_zone_is_not_guessed():
    rows = ROWS.assign(time=ROWS.time.dt.strftime("%Y-%m-%d %H:%M IST"))
    with pytest.raises(ValueError, match="ambiguous"):
        pm.advise(rows, zone="UTC")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,arm,reward\n", "header but no rows"),
        ("arm,p,q\na,1,2\nb,3,1\na,1,2\nb,5,1\n", "'p' or 'q': set --reward"),
        ("arm,views,clicks\na,1.5,1\nb,3,1\n", "Line 2.*whole number.*--trials"),
        ("variant,treatment,reward\n" + "a,x,1\nb,x,0\na,y,1\n", "'variant' or 'treatment'"),
        ("price,device,clicked\n" + "9.5,x,1\n7.5,x,0\n9.5,y,1\n" * 3, "'device' or 'price'"),
        ("store,promotion,sales\n" + "n,1,2.5\nn,2,3.5\ns,1,4.5\n" * 3, "'store' or 'promotion'"),
    ],
)
def test_an_unreadable_log_names_the_cause(text, message, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        pm.read_log(tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("name", "options", "zero", "drop"),
    [
        ("blank_revenue", {}, "cheap", "dear"),
        ("blank_means_zero", {"arm": "ad set", "reward": "Link clicks"}, "steady", "tiny"),
    ],
)
def test_blank_rewards_that_matter_are_a_question(name, options, zero, drop):
    with pytest.raises(ValueError, match=r"--blank zero.*--blank drop"):
        pm.read_log(CASES / f"{name}.csv", **options)
    for blank, arm in (("zero", zero), ("drop", drop)):
        assert set(pm.advise(CASES / f"{name}.csv", blank=blank, **options).plan.arm) == {arm}


def test_a_stray_blank_is_not():
    log = pm.read_log(ROWS.assign(reward=ROWS.reward.mask(ROWS.index == 9)))
    assert len(log.arms) == 143 and "1 blank rewards are left out." in log.notes


def test_a_constant_column_is_never_the_arm():
    log = pm.read_log(CASES / "decision_log.jsonl", reward="_label_cost")
    assert log.names == ("1", "2")
    for call in (pm.advise, lambda x, **options: pm.evaluate(x, "uniform", **options)):
        with pytest.raises(ValueError, match="one arm is no experiment"):
            call(CASES / "decision_log.jsonl", reward="_label_cost", arm="Version")
        with pytest.raises(ValueError, match="one arm is no experiment"):
            call(ROWS.assign(arm="plum", country=["de", "fr"] * 72))


def test_two_columns_that_could_be_the_arm_are_named():
    path = CASES / "numbered_arms.csv"
    with pytest.raises(ValueError, match="'MarketSize' or 'Promotion': set --arm"):
        pm.read_log(path, reward="Sales")
    assert set(pm.advise(path, reward="Sales", arm="Promotion").plan.arm) == {"1"}
    twice = ROWS.rename(columns={"arm": "page"}).assign(code=[7, 3] * 72)
    twice = twice.assign(weekday=HOURS.day_name(), hour=HOURS.hour)
    assert pm.read_log(twice).names == ("lime", "plum")


def test_an_unused_column_of_chances_is_a_question_for_evaluate_alone():
    path, options = CASES / "decision_log.jsonl", {"reward": "_label_cost"}
    with pytest.raises(ValueError, match="'_label_probability': set --chance"):
        pm.evaluate(path, "uniform", **options)
    found = pm.evaluate(path, "uniform", chance="_label_probability", **options)
    assert found.reward.item() == pytest.approx(-0.5)
    assert pm.read_log(ROWS.assign(ctr=0.03 + ROWS.index / 10**4)).possible_chances == ()
    spoilt = ROWS.assign(pscore=[0.5] * 143 + [1.5])
    assert pm.advise(spoilt).is_clear and len(pm.evaluate(spoilt, "logged", chance="none")) == 1
    with pytest.raises(ValueError, match="'pscore': set --chance"):
        pm.evaluate(spoilt, "uniform")
    with pytest.raises(ValueError, match=r"Line 144.*at most 1"):
        pm.read_log(spoilt, chance="pscore")


def test_a_column_that_is_not_used_cannot_stop_a_read():
    advice = pm.advise(CASES / "long_ids.csv", arm="slot", reward="click", time="hour")
    assert set(advice.plan.arm) == {"0"} and advice.calendar.period == 24


@pytest.mark.parametrize("time", [None, "day"])
def test_names_of_days_are_a_time(time):
    plan = pm.advise(CASES / "weekday_names.csv", time=time).plan
    assert plan.arm.tolist() == ["A"] * 7 and plan.index[[0, 6]].tolist() == ["Monday", "Sunday"]


def test_totals_by_weekday_that_are_sorted_by_arm_cover_one_week():
    days = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"] * 2
    frame = pd.DataFrame({"day": days, "variant": list("aaaaaaabbbbbbb"), "views": 1000})
    advice = pm.advise(frame.assign(clicks=[50] * 7 + [90] * 7))
    assert advice.plan.arm.tolist() == ["b"] * 7 and advice.plan.chance.min() > 0.99


@pytest.mark.parametrize("labels", [("1.1", "1.10"), ("007", "07"), ("NA", "None")])
def test_labels_stay_as_they_were_written(labels, tmp_path):
    (tmp_path / "log.csv").write_text("variant,reward\n" + "{},1\n{},0\n".format(*labels) * 9)
    assert set(pm.read_log(tmp_path / "log.csv").names) == set(labels)
