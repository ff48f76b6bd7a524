import io
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmab_jax import read_table
from pmab_jax.files.tables.limits import MOST

TIMES = pd.date_range("2024-03-01 20:00", periods=400, freq="h")
VALUES = np.random.default_rng(0).integers(0, 300_000, (400, 2)) / 100
FRAME = pd.DataFrame({"time": TIMES, "caf\u00e9": VALUES[:, 0], "b": VALUES[:, 1]})
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEAD, *ROWS = CLEAN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table", *arguments, **options)

    return read


def csv(frame=FRAME, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def binary(method, frame=FRAME, **options):
    content = io.BytesIO()
    getattr(frame, method)(content, **options)
    return content.getvalue()


def written(style, **options):
    return csv(
        FRAME.assign(**{name: FRAME[name].map(style) for name in ("caf\u00e9", "b")}), **options
    )


def retimed(**columns):
    return csv(pd.concat([pd.DataFrame(columns), FRAME.iloc[:, 1:]], axis=1))


TWINS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{f"separator {sep!r}": csv(sep=sep) for sep in ";\t|"},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", "\n\n")},
    "decimal comma": csv(sep=";", decimal=","),
    "quoted decimal comma": csv(decimal=","),
    "thousands": written("{:,.2f}".format),
    "german": written(lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")), sep=";"),
    "french": written(
        lambda x: f"{x:,.2f} \u20ac".translate(str.maketrans(",.", "\u202f,")), sep=";"
    ),
    "title": "Sales, by hour\nExported,2024-05-01,\n\n" + CLEAN,
    "comment and hint": "sep=;\n# made by a logger\n" + csv(sep=";"),
    "units": HEAD + ",EUR,EUR\n" + "".join(ROWS),
    "footer": CLEAN + ",,\nTotal,1,2\nSource: the till\n",
    "empty rows": HEAD + ",,\n" + "".join(ROWS[:9]) + "\n,,\n" + "".join(ROWS[9:]) + ",,\n",
    "empty columns": "".join(f",{line[:-1]},\n" for line in [HEAD, *ROWS]),
    "repeated header": HEAD + "".join(ROWS[:50]) + HEAD + "".join(ROWS[50:]),
    "every row twice": CLEAN + "".join(ROWS),
    "separate accents": CLEAN.replace("\u00e9", "e\u0301"),
    "line break in a name": CLEAN.replace("time", '"the\ntime"'),
    "padded": CLEAN.replace(",", " , "),
    "row numbers": csv(index=True),
    "newest first": csv(FRAME[::-1]),
    "shuffled": csv(FRAME.sample(frac=1, random_state=0)),
    "long": csv(FRAME.melt("time", var_name="arm", value_name="reward")),
    "long, unnamed": csv(
        FRAME.melt("time", var_name="shop", value_name="sales").sort_values("time", kind="stable")
    ),
    **{
        f"dates {style}": csv(date_format=style)
        for style in (
            "%m/%d/%Y %I:%M:%S %p",
            "%d/%m/%Y %H:%M",
            "%d.%m.%y %H:%M",
            "%Y-%m-%dT%H:%M:%SZ",
            "%d-%b-%Y %H:%M",
            "%a, %B %d, %Y %I %p",
            "%Y%m%d %H:%M",
        )
    },
    "unix": retimed(timestamp=TIMES.as_unit("s").astype(int)),
    "date and clock": retimed(date=TIMES.date, clock=TIMES.time),
    "parts": retimed(year=TIMES.year, month=TIMES.month, day=TIMES.day, hour=TIMES.hour),
    "late hours": retimed(date=(TIMES - pd.Timedelta("20h")).date, hour=TIMES.hour),
    "xlsx": binary("to_excel", startrow=2, startcol=1, index=False),
    "parquet": binary("to_parquet"),
    "parquet index": binary("to_parquet", FRAME.set_index("time").tz_localize("Asia/Tokyo")),
}


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.quick_cases(*range(0, 46, 3))
def test_a_file_reads_as_its_clean_twin(read, name):
    table = read(TWINS[name])
    assert table.arms == ("caf\u00e9", "b") and (table.rewards == VALUES).all()
    assert (table.times == TIMES).all() and table.suggested_period == 168


@pytest.mark.parametrize("columns", [slice(0, 3), slice(1, 3), slice(1, 2)])
def test_no_header(read, columns):
    table = read(csv(FRAME.iloc[:, columns], header=False))
    assert (table.rewards == VALUES[:, : columns.stop - 1]).all()


def test_a_whole_script_in_a_legacy_code_page(read):
    names = "время,продажи,цена"
    table = read((names + "\n" + "".join(ROWS)).encode("cp1251"), encoding="windows-1251")
    assert table.arms == tuple(names.split(",")[1:])


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "NaN", "null", "#N/A", "-"])
def test_an_empty_cell_keeps_its_place(read, mark):
    table = read(f"a,b\n1,7\n{mark},5\n5,{mark}\n{mark},{mark}\n9,2\n")
    assert table.rewards.tolist() == [[1, 7], [3, 5], [5, 4], [7, 3], [9, 2]]
    assert "Interpolated 4 empty cells of 10." in table.notes
    assert read(f"a\n1\n{mark}\n5\n4\n").rewards.ravel().tolist() == [1, 3, 5, 4]


def test_empty_rows_can_be_dropped(read):
    assert len(read("a,b\n1,7\n,\n9,2\n4,4\n", empty_rows="drop").rewards) == 3


@settings(max_examples=10)
@given(st.sets(st.integers(1, 58), max_size=15), st.sets(st.integers(0, 59), max_size=10))
def test_missing_steps_are_inserted_and_duplicates_merged(tmp_path_factory, dropped, doubled):
    rows = [
        (TIMES[i], 3 * i + d)
        for i in range(60)
        if i not in dropped
        for d in ((-1, 1) if i in doubled else (0,))
    ]
    path = tmp_path_factory.mktemp("gaps") / "table.csv"
    path.write_text(csv(pd.DataFrame(rows, columns=["when", "x"])))
    table = read_table(path)
    assert np.allclose(table.rewards[:, 0], 3 * np.arange(60))
    assert set(np.flatnonzero(table.filled)) == dropped


def test_phases_follow_the_local_clock_across_daylight_saving(read):
    times = pd.date_range("2023-03-20", "2023-11-05", freq="h", tz="Europe/Paris")
    frame = pd.DataFrame({"time": times, "x": times.hour * 1.5})
    for content in (csv(frame), binary("to_parquet", frame)):
        table = read(content)
        assert (table.rewards[:, 0] == np.arange(len(table.rewards)) % 24 * 1.5).all()
        assert "Inserted 1 missing time steps." in table.notes


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%b %Y", "%Y-%m", "%b-%y"])
def test_months_with_one_missing(read, style):
    months = pd.date_range("2019-01-01", periods=40, freq="MS")
    table = read(
        csv(pd.DataFrame({"when": months, "x": 2.5 * np.arange(40)}).drop(7), date_format=style)
    )
    assert (table.rewards[:, 0] == 2.5 * np.arange(40)).all() and table.suggested_period == 12


def test_a_long_gap_is_warned_about(read):
    notes = read(csv(FRAME.drop(range(100, 130)))).notes
    assert any(note.startswith("Warning: a long gap of 30 steps") for note in notes)


@pytest.mark.parametrize(
    ("content", "message", "settled"),
    [
        ("a;b\n1,234;5,678\n2,345;6,789\n", r"Line 2.*--decimal", {"decimal": ","}),
        ("x\n1,5\n2,25\n3,5\n", r"Line 1.*--delimiter", {"delimiter": ";"}),
        (
            "day,x\n01/02/2024,1\n03/04/2024,2\n02/09/2024,3\n",
            r"Line 2.*--date-order",
            {"time": "none"},
        ),
        (
            "a,b\n1,2\n3,4\n5,oops\n7,8\n",
            r"Line 4, column 'b': 'oops'.*--columns",
            {"columns": ["a"]},
        ),
        ("a,b\n5,oops\n1,2\n3,4\n7,8\n", r"Line 2, column 'b'", {"columns": ["a"]}),
        ("a,b\n1,2\n3,inf\n7,8\n", r"Line 3, column 'b'", {"columns": ["a"]}),
        ("a,b\n1,2\n3,4,5\n7,8\n", r"Line 3, column 3: '5' has no name", None),
        (CLEAN.replace("2024-03-02 01:00:00", "soon"), r"Line 7.*--time none", {"time": "none"}),
        (CLEAN.replace("2024-03-02 01", "2042-03-02 01"), r"lines 401 and 7", {"time": "none"}),
        (csv(FRAME.assign(time=TIMES.date)), r"repeat a time.*--arm", {"time": "none"}),
        ("t,arm,p,q\n1,a,1,2\n1,b,1,2\n2,a,3,4\n2,b,3,4\n", "--reward", {"reward": "q"}),
        ("a,b\n1,5,2,5\n3,5,4,25\n", "Line 1 is no clear header", {"header": False}),
        ("\u00e9\u00e9\u00e9\u00e9\u00e9\n1\n".encode() + b"\xe9", "--encoding", None),
        ("", "is empty", None),
        ("a,b\n", "header but no rows", None),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "no xlsx, Parquet, or text", None),
        (b"PK\x03\x04 cut", "damaged", None),
        (b"PAR1 cut", "damaged", None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_unclear_names_its_line_and_remedy(read, content, message, settled):
    with pytest.raises(ValueError, match=message):
        read(content)
    if settled:
        assert len(read(content, **settled).rewards) >= 2


def test_columns_are_chosen_and_misspellings_mended(read):
    assert (read(CLEAN, ["b"]).rewards[:, 0] == VALUES[:, 1]).all()
    with pytest.raises(ValueError, match="Did you mean 'caf"):
        read(CLEAN, ["cafe"])


@pytest.mark.parametrize("limit", ["bytes", "rows", "cells"])
@pytest.mark.parametrize("form", ["padded", "parquet"])
def test_size_limits(read, monkeypatch, limit, form):
    monkeypatch.setitem(MOST, limit, 100)
    with pytest.raises(ValueError, match="the limit is 100"):
        read(TWINS[form])


@pytest.mark.parametrize(
    ("name", "shape", "suggested"),
    [
        ("fremont_bridge", (51_072, 2), 168),
        ("auckland_pedestrian_2019", (8760, 19), 168),
        ("montreal_bikes_2012", (310, 7), 7),
        ("nab_adexchange_cpc_wide", (1648, 3), 168),
        ("nyc_taxi", (10_320, 1), 336),
        ("us_births_2000_2014", (5479, 1), 7),
        ("UKgas", (108, 1), 4),
        ("Nile", (100, 1), None),
    ],
)
def test_real_files(real_data, name, shape, suggested):
    table = read_table(real_data / f"{name}.csv")
    assert (table.rewards.shape, table.suggested_period) == (shape, suggested)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs a path for a pipe")
def test_a_pipe():
    out, into = os.pipe()
    os.write(into, CLEAN.encode())
    os.close(into)
    assert (read_table(f"/dev/fd/{out}").rewards == VALUES).all()
    os.close(out)
