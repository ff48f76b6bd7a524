"""The looks at Arrow's bytes, against the same questions asked of Python's strings."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmab_jax as pm
from pmab_jax.files.tables.cells import cast, has_content, is_tidy, may_hold, sample_of


def column_of(chunks, start):
    whole = pa.chunked_array(chunks, pa.large_string())
    return pd.Series(pd.array(whole, "string[pyarrow]")).iloc[start:]


@given(st.lists(st.lists(st.text("1a# \t\u2264", max_size=3), max_size=4)), st.integers(0, 3))
def test_a_column_in_chunks_is_read_like_a_list(chunks, start):
    column, cells = column_of(chunks, start), [x for chunk in chunks for x in chunk][start:]
    assert sample_of(column) == cells
    assert has_content(column.to_frame()).tolist() == [x != "" for x in cells]
    for marks in ("#", "a\u2264", "z"):
        assert may_hold(column, marks) == any(mark in x for x in cells for mark in marks)
    assert is_tidy(column) == all(x.isascii() and x == x.strip() for x in cells)


@given(st.lists(st.lists(st.floats(allow_nan=False), max_size=4)), st.integers(0, 3))
def test_chunks_are_parsed_in_order(chunks, start):
    column = column_of([list(map(repr, chunk)) for chunk in chunks], start)
    assert cast(column, "float64").tolist() == [x for chunk in chunks for x in chunk][start:]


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
    table = pm.read_table(tmp_path / "long.csv")
    np.testing.assert_array_equal(table.rewards, expected)
    np.testing.assert_array_equal(table.times, times)


def test_a_first_column_that_counts_from_a_half_is_the_time():
    rewards = np.random.default_rng(0).random((2, 30))
    frame = pd.DataFrame({"mid": 0.5 + np.arange(30), "a": rewards[0], "b": rewards[1]})
    assert pm.read_table(frame).arms == ("a", "b")


def test_a_total_is_left_out_of_a_long_table_with_few_whole_rows():
    parts = np.random.default_rng(0).random((5000, 3))
    frame = pd.DataFrame(parts, columns=list("abc")).assign(total=parts.sum(axis=1))
    frame.loc[::3, "a"] = np.nan
    assert pm.read_table(frame).arms == ("a", "b", "c")
