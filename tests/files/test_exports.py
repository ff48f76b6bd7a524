"""Files in the shapes that real exports have. Those in cases/ are invented."""

import gzip
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pmab_jax import read_table
from pmab_jax.files.tables.limits import MOST

CASES = Path(__file__).parent / "cases"
TOYS = ("kites", "yoyos")
TIMES = pd.date_range("2031-05-13", periods=60, freq="h").delete([7, 30])
VALUES = np.random.default_rng(0).integers(10, 90, (58, 2))


@pytest.mark.parametrize(
    ("name", "arms", "steps", "first"),
    [
        ("yyyymmddhh_wide.csv", ("kiosk", "web"), 48, [10, 40]),
        ("yyyymmddhh_named_date.csv", ("kiosk", "web"), 48, [10, 40]),
        ("interval_stamps.csv", ("mill", "weir"), 72, [100, 200]),
        ("series_by_row.csv", ("ash", "elm", "oak"), 48, [10, 20, 30]),
        ("coarse_label_first.csv", tuple(f"s{i}" for i in range(10)), 14, range(10, 101, 10)),
        ("two_level_header.csv", ("ASH", "ELM"), 28, [50.25, 20.25]),
        ("below_one_few.csv", TOYS, 28, [50, 2]),
        ("pandas_unnamed_series.csv", ("0",), 28, [50.25]),
        ("dotted_clock.csv", ("north", "south"), 48, [10.5, 40.5]),
        ("junk_after_last_delimiter.csv", ("north", "south"), 30, [10.5, 40.5]),
        (
            "two_keys.csv",
            ("ash / toys", "ash / food", "elm / toys", "elm / food"),
            28,
            [10, 110, 20, 120],
        ),
        *(
            (name, TOYS, 28, [50, 20])
            for name in (
                "missing_words.csv",
                "unlabelled_total.csv",
                "metadata_rows.csv",
                "plain.csv.gz",
                "plain.zip",
                "lines.jsonl",
            )
        ),
    ],
)
@pytest.mark.quick_cases(*range(0, 17, 2))
def test_each_kind_of_export(name, arms, steps, first):
    table = read_table(CASES / name)
    assert (table.arms, len(table.rewards), table.rewards[0].tolist()) == (arms, steps, list(first))
    assert table.filled.sum() == 5 * (name == "missing_words.csv")


def test_a_repeated_hour_a_bound_and_codes_for_missing():
    assert (
        read_table(CASES / "interval_stamps.csv").rewards[:, 0] == 100 + np.arange(72) % 24
    ).all()
    assert read_table(CASES / "below_one_few.csv").rewards.min() == 0.5
    notes = " ".join(read_table(CASES / "sentinel.csv").notes)
    assert "--missing=-200" in notes and "--missing=-999999" in notes
    marked = read_table(CASES / "sentinel.csv", missing=[-200, -999999.0])
    assert marked.rewards.min() > 0 and marked.filled.any(axis=0).all()


def written(tmp_path, lines, name="table.csv"):
    (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return tmp_path / name


def rows(form="%Y-%m-%d %H:%M", end="", mark=","):
    later = (TIMES + pd.Timedelta(hours=1)).strftime(end) if end else [""] * len(TIMES)
    return [
        mark.join([a + b, *map(str, x)])
        for a, b, x in zip(TIMES.strftime(form), later, VALUES, strict=True)
    ]


def assert_is_the_hourly_table(table, arms=("a", "b")):
    assert table.arms == arms and len(table.times) == 60 and table.times[0] == TIMES[0]
    assert (table.rewards[~table.filled.any(axis=1)] == VALUES).all()


@pytest.mark.parametrize(
    ("form", "end"),
    [
        *(
            (form, "")
            for form in (
                "%Y%m%d%H",
                "%Y%m%d%H%M",
                "%Y%m%d%H%M%S",
                "%Y%m%d:%H%M",
                "%Y%m%dT%H%M%SZ",
                "%Y%m%d %H%M",
            )
        ),
        *(
            (form, "")
            for form in ("%d.%m.%Y %H.%M", "%d/%m/%Y %H.%M.%S", "%Y-%m-%dT%H", "%Y-%m-%d %H-%M-%S")
        ),
        ("%d.%m.%Y %H:%M", " - %d.%m.%Y %H:%M (CET/CEST)"),
        ("%d/%m/%Y %H:%M:%S (CET)", " - %d/%m/%Y %H:%M:%S (CEST)"),
        ("%Y-%m-%dT%H:%M+01:00", "/%Y-%m-%dT%H:%M+01:00"),
        ("%Y-%m-%d %H:%M", "\u2013%H:%M"),
        ("%Y-%m-%d %H:%M", " to %Y-%m-%d %H:%M UTC"),
    ],
)
@pytest.mark.quick_cases(*range(0, 15, 2))
def test_other_spellings_of_times(form, end, tmp_path):
    assert_is_the_hourly_table(read_table(written(tmp_path, ["Slot,a,b", *rows(form, end)])))


@pytest.mark.parametrize(
    ("lines", "arms"),
    [
        (["Date,Slot,a,b", *rows("%Y-%m-%d,%H:%M", " - %H:%M")], ("a", "b")),
        (["When,a,b", f",{VALUES[:, 0].sum()},{VALUES[:, 1].sum()}", *rows()], ("a", "b")),
        (
            ["When,a,b", *rows(), "Alle,9,9", "", *(f"Note {i}: see,the,site" for i in range(15))],
            ("a", "b"),
        ),
        (
            [
                "When,a,Total,b",
                *(f"{t},{a},{a + b},{b}" for t, (a, b) in zip(TIMES, VALUES, strict=True)),
            ],
            ("a", "b"),
        ),
        (
            [
                "Area,Code," + ",".join(map(str, TIMES)),
                *(f"{n},X,{','.join(map(str, v))}" for n, v in zip("ab", VALUES.T, strict=True)),
            ],
            ("a", "b"),
        ),
        (
            [
                "time,arm,reward",
                *(
                    f"{t},{'A.' if (i, n) == (3, 'a') else n},{x}"
                    for i, t in enumerate(TIMES)
                    for n, x in zip("ab", VALUES[i], strict=True)
                ),
            ],
            ("a", "b"),
        ),
    ],
)
def test_other_layouts(lines, arms, tmp_path):
    assert_is_the_hourly_table(read_table(written(tmp_path, lines)), arms)


def test_merged_header_cells_years_across_and_a_total_with_no_dates(tmp_path):
    body = [f"{row},{x},{y}" for row, (x, y) in zip(rows(), VALUES[::-1], strict=True)]
    table = read_table(written(tmp_path, [",ash,,elm,", "time,low,high,low,high", *body]))
    assert table.arms == ("ash low", "ash high", "elm low", "elm high")
    years = [
        "Country," + ",".join(map(str, range(1990, 2005))),
        *(f"c{i}," + ",".join(map(str, VALUES[i : i + 15, 0])) for i in range(20)),
    ]
    with pytest.raises(ValueError, match=r"Line 1.*--header"):
        read_table(written(tmp_path, years))
    table = read_table(written(tmp_path, ["By country", *years]), header=True)
    assert table.rewards.shape == (15, 20) and table.times[0] == 1990 and table.arms[3] == "c3"
    summed = ["a,b", *(f"{a},{b}" for a, b in [*VALUES, VALUES.sum(axis=0)])]
    assert (read_table(written(tmp_path, summed)).rewards == VALUES).all()
    assert (
        read_table(
            written(tmp_path, [",".join(map(str, x)) for x in VALUES.T]), transpose=True
        ).rewards
        == VALUES
    ).all()


@pytest.mark.parametrize(
    ("lines", "doubt"),
    [
        (
            ["tick,a,b", *(f"{7000 + 5 * i},{a},{b}" for i, (a, b) in enumerate(VALUES))],
            "'tick' rises like a clock",
        ),
        ([",".join(map(str, x)) for x in VALUES.T], "set --transpose"),
        (["when,a,b", *rows("day %j at %H:%M")], "'when' looks like times"),
        (
            ["time,a,b,c", *(f"{row},{'' if i % 29 else 5}" for i, row in enumerate(rows()))],
            "left out 'c'",
        ),
        (
            ["time,a,b,c", *(f"{row},{'shut' if i % 3 else i}" for i, row in enumerate(rows()))],
            "['shut']",
        ),
        (
            [
                "time,item_id,click",
                *(f"{t},{a % 3},{b % 2}" for t, (a, b) in zip(TIMES, VALUES, strict=True)),
            ],
            "pmab advise",
        ),
    ],
)
def test_a_result_that_looks_misread_is_warned_of(lines, doubt, tmp_path):
    notes = read_table(written(tmp_path, lines)).notes
    assert any(note.startswith("Warning") and doubt in note for note in notes), notes


def test_a_plain_table_gets_no_warning(tmp_path):
    assert not any(
        "Warning" in note for note in read_table(written(tmp_path, ["time,a,b", *rows()])).notes
    )


def test_containers_and_their_limits(tmp_path, monkeypatch):
    text = "\n".join(["time,a,b", *rows()])
    with zipfile.ZipFile(tmp_path / "two.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("first.csv", "data/second.csv", "README.txt", "__MACOSX/._first.csv"):
            archive.writestr(name, text)
    records = [
        {"time": str(t), "sold": {"a": int(a), "b": int(b)}}
        for t, (a, b) in zip(TIMES, VALUES, strict=True)
    ]
    (tmp_path / "list.gz").write_bytes(gzip.compress(json.dumps(records).encode()))
    assert_is_the_hourly_table(read_table(tmp_path / "two.zip", sheet="second.csv"))
    assert_is_the_hourly_table(read_table(tmp_path / "list.gz"), ("sold.a", "sold.b"))
    with pytest.raises(ValueError, match=r"'first.csv' or 'data/second.csv': set --sheet"):
        read_table(tmp_path / "two.zip")
    monkeypatch.setitem(MOST, "bytes", 1000)
    with pytest.raises(ValueError, match="bytes and the limit"):
        read_table(tmp_path / "list.gz")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((CASES / "series_by_row.tsf").read_bytes(), "tsf"),
        ((CASES / "event_log.csv").read_bytes(), "pmab advise"),
        ((CASES / "plain.csv.gz").read_bytes(), "compressed, its name must say so"),
        (b"SQLite format 3\0\x10", "no xlsx, Parquet, or text"),
        (b"<!DOCTYPE html><table>", "HTML"),
        (b'{"a": 1}\n{"a": ', "Line 2 of this JSON"),
    ],
)
def test_a_refusal_names_the_format(content, message, tmp_path):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "file")


@pytest.mark.parametrize(("zero", "marks"), [(0xFF10, "\uff0e\uff0d\uff1a"), (0x660, "\u066b-:")])
def test_digits_of_other_scripts(tmp_path, zero, marks):
    foreign = str.maketrans("0123456789.-:", "".join(chr(zero + i) for i in range(10)) + marks)
    rows = [f"{t:%Y-%m-%d %H:%M},{a - 50.5},{b}" for t, (a, b) in zip(TIMES, VALUES, strict=True)]
    text = "\n".join(["time,shop1,shop2", *rows])
    for name, written in (("plain", text), ("foreign", text.translate(foreign))):
        (tmp_path / name).write_text(written, encoding="utf-8")
    plain, table = read_table(tmp_path / "plain"), read_table(tmp_path / "foreign")
    assert (table.rewards == plain.rewards).all() and (table.times == plain.times).all()
    assert table.arms == tuple(name.translate(foreign) for name in plain.arms)


@pytest.mark.parametrize("cell", ["\uff12\u00b2", "\uff11x\uff13"])
def test_a_foreign_number_that_cannot_be_read_names_its_line(tmp_path, cell):
    (tmp_path / "t.csv").write_text("a,b\n" + "1,2\n3,4\n" * 20 + f"5,{cell}\n1,2", "utf-8")
    with pytest.raises(ValueError, match="Line 42"):
        read_table(tmp_path / "t.csv")


def test_units_are_dropped_with_a_note():
    table = read_table(CASES / "units.csv")
    assert table.arms == ("east", "west") and table.rewards.shape == (12, 2)
    assert table.rewards[0].tolist() == [120, 200] and "Read the numbers in ms." in table.notes


def test_mixed_units_are_converted_or_refused():
    frame = pd.DataFrame(
        {"a": ["120 ms", "1.5 s", "90ms", ""], "b": ["2 s", "3 ms", "1 ms", "4 ms"]}
    )
    assert read_table(frame).rewards.T.tolist() == [[120, 1500, 90, 90], [2000, 3, 1, 4]]
    with pytest.raises(ValueError, match=r"Line 2.*'2 min' is not in ms.*one unit"):
        read_table(frame.replace("1.5 s", "2 min"))
    assert read_table(frame.replace("1.5 s", "2 min"), ["b"]).arms == ("b",)


def test_arms_in_related_units_are_brought_to_one():
    sizes, rates = (read_table(CASES / f"units_{x}.csv") for x in ("bytes", "rates"))
    assert sizes.arms == ("used", "free", "swap") and "Read the numbers in GiB." in sizes.notes
    assert sizes.rewards[0].tolist() == [900 / 1024, 30, 0]
    assert rates.rewards[:2].tolist() == [[1, 2], [0.501, 3]]


HOURLY = ["time,a,b", *rows()]
DOSES = [
    f"{t},{n} mg,{x[i]}" for t, x in zip(TIMES, VALUES, strict=True) for i, n in enumerate("51")
]


@pytest.mark.parametrize(
    ("lines", "encoding", "message", "options"),
    [
        (HOURLY, "utf-16-be", "--encoding", {"encoding": "utf-16-be"}),
        (
            ["\u0432\u0440\u0435\u043c\u044f,a,b", *rows()],
            "cp1251",
            "--encoding",
            {"encoding": "cp1251"},
        ),
        (
            ["Date;Time;a;b", *rows("%d/%m/%Y;%H.%M", mark=";")],
            "utf-8",
            "--time",
            {"time": "Date,Time"},
        ),
        (["2031-01-01 00:00,1,2", *HOURLY], "utf-8", "--skip", {"skip": 1}),
        (["time,dose,y", *DOSES], "utf-8", "--arm", {"arm": "dose"}),
    ],
)
def test_a_rare_form_is_refused_until_an_option_settles_it(
    lines, encoding, message, options, tmp_path
):
    (path := tmp_path / "table.csv").write_text("\n".join(lines), encoding)
    with pytest.raises(ValueError, match=message):
        read_table(path)
    arms = ("5 mg", "1 mg") if "arm" in options else ("a", "b")
    assert_is_the_hourly_table(read_table(path, **options), arms)


def test_columns_that_are_not_used_cannot_stop_a_read(tmp_path):
    extras = (
        f"{10**19 + 7 * i},{i % 9}{'abc'[i % 3]},{'oops' if i == 5 else 1e30}" for i in range(58)
    )
    lines = ["time,a,b,id,seat,year", *map(",".join, zip(rows(), extras, strict=True))]
    assert_is_the_hourly_table(read_table(written(tmp_path, lines), ["a", "b"]))


def test_a_damaged_archive_is_named(tmp_path):
    (tmp_path / "cut.gz").write_bytes((CASES / "plain.csv.gz").read_bytes()[:60])
    with pytest.raises(ValueError, match=r"cut\.gz is damaged"):
        read_table(tmp_path / "cut.gz")


def test_a_short_table_is_warned_of_a_code_for_missing():
    assert "--missing=-999999" in read_table(CASES / "short_sentinel.csv").notes[-1]


@pytest.mark.parametrize(
    ("odd", "value"), [("", 0.5), ("<4", 2), (" 7 ", 7), ('"1,234.5"', 1234.5), ("\uff17", 7)]
)
def test_one_odd_cell_that_no_sample_sees(odd, value, tmp_path):
    cells = ["0.5"] * 5000
    cells[3001] = odd
    (tmp_path / "t.csv").write_text("a,b\n" + "".join(f"1.5,{x}\n" for x in cells), "utf-8")
    rewards = read_table(tmp_path / "t.csv").rewards
    assert rewards[3001, 1] == value and (np.delete(rewards[:, 1], 3001) == 0.5).all()


def test_thousands_that_a_sample_seldom_sees(tmp_path):
    cells = ["1.234" if 0 < row < 9 or row == 24 else "17" for row in range(5000)]
    (tmp_path / "t.csv").write_text("a;b\n" + "".join(f"{x};{x}\n" for x in cells))
    assert read_table(tmp_path / "t.csv").rewards[1].tolist() == [1234, 1234]


@pytest.mark.parametrize(
    ("line", "values"),
    [
        ("{}, 7 ,8", [7, 8]),
        ("{},<4,\uff18", [2, 8]),
        ("time,a,b\r\n# a remark,,\r\n{},7,8", [7, 8]),
        ("{},NA,8", [1.5, 8]),
    ],
)
def test_one_odd_line_far_down_a_long_file_is_read(tmp_path, line, values):
    times = np.datetime64("2031-05-05T00:00:00") + np.arange(90_000) * np.timedelta64(60, "s")
    lines, expected = [f"{time},1.5,2" for time in times], np.tile([1.5, 2], (len(times), 1))
    lines[70_001], expected[70_001] = line.format(times[70_001]), values
    (tmp_path / "long.csv").write_bytes("\r\n".join(["time,a,b", *lines]).encode())
    table = read_table(tmp_path / "long.csv")
    np.testing.assert_array_equal(table.rewards, expected)
    np.testing.assert_array_equal(table.times, times)


def test_a_first_column_that_counts_from_a_half_is_the_time():
    rewards = np.random.default_rng(0).random((2, 30))
    frame = pd.DataFrame({"mid": 0.5 + np.arange(30), "a": rewards[0], "b": rewards[1]})
    assert read_table(frame).arms == ("a", "b")


def test_a_total_is_left_out_of_a_long_table_with_few_whole_rows():
    parts = np.random.default_rng(0).random((5000, 3))
    frame = pd.DataFrame(parts, columns=list("abc")).assign(total=parts.sum(axis=1))
    frame.loc[::3, "a"] = np.nan
    assert read_table(frame).arms == ("a", "b", "c")
