"""From a file to a grid of text cells, indexed by line number."""

import contextlib
import csv
import io
import json
import os
import re
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from pmab_jax.files.frames import as_pandas, index_times, is_frame
from pmab_jax.files.tables import formats
from pmab_jax.files.tables.cells import has_content, is_tidy, may_hold
from pmab_jax.files.tables.digits import with_plain_digits
from pmab_jax.files.text import Bytes, as_utf8, bytes_of, count_lines
from pmab_jax.files.timeline import MOST_ROWS

MOST_BYTES = 2**30
MOST_CELLS = 100_000_000
MOST_COLUMNS = 10_000
HEADROOM = 100  # lines of title, header and footer that do not count as rows
TEXT = "string[pyarrow]"


class Grid(NamedTuple):
    cells: pd.DataFrame  # stripped text, with "" for an empty cell
    delimiter: str | None  # None when the numbers were stored as numbers
    names: list[str] | None = None  # when the format itself holds a header


def load_grid(
    given: object, encoding: str | None, delimiter: str | None, sheet: str | None, notes: list[str]
) -> Grid:
    if is_frame(given):
        return _from_frame(pd.DataFrame(as_pandas(given)))
    if not isinstance(given, str | os.PathLike):
        raise ValueError(
            f"read_table takes a path or a pandas object, not a {type(given).__name__}: "
            "wrap an array in pandas.DataFrame, or pass it to ReplayBandit.from_array."
        )
    path = Path(given)
    if not path.exists() or path.is_dir():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise ValueError(f"{path} {problem}: give the path of a CSV, xlsx or Parquet file.")
    check_size("bytes", path.stat().st_size, MOST_BYTES)
    content = bytes_of(path, MOST_BYTES)
    check_size("bytes", len(content), MOST_BYTES)
    content = formats.unpacked(content, sheet, MOST_BYTES, notes)
    check_size("bytes or more, unpacked,", len(content), MOST_BYTES)
    if content[:4] == b"PAR1":
        return _from_parquet(content)
    if content[:4] == formats.ZIP:
        return _from_workbook(content, sheet, notes)
    content, assumed = as_utf8(content, encoding)
    if assumed:
        notes.append(f"The file is not UTF-8, and was read as {assumed}; --encoding changes that.")
    is_json = re.match(rb'\s*(?:\{\s*"|\[\s*[{\[])', content)
    return _from_json(str(content, "utf-8")) if is_json else _from_text(content, delimiter, notes)


def check_size(what: str, size: int, limit: int, headroom: int = 0) -> None:
    if size > limit + headroom:
        raise ValueError(
            f"The table has {size:,} {what} and the limit is {limit:,}: "
            "split it, or aggregate it to a longer time step."
        )


def _check_shape(rows: int, columns: int) -> None:
    check_size("rows", rows, MOST_ROWS, HEADROOM)
    check_size("columns", columns, MOST_COLUMNS)
    check_size("cells", rows * columns, MOST_CELLS, HEADROOM * columns)


def _from_text(text: Bytes, delimiter: str | None, notes: list[str]) -> Grid:
    if not re.search(rb"\S", text):
        raise ValueError("The file is empty: it needs a column an arm, and a row a step.")
    lines = count_lines(text)
    check_size("rows", lines, MOST_ROWS, HEADROOM)
    if declared := re.match(r'"?sep=(.)"?\n', text[:16].decode(errors="ignore")):
        delimiter, text = delimiter or declared[1], text[text.find(b"\n") :]
    if _is_quoted_whole(_sample(text)):
        notes.append("Each whole line was in quotes, which were taken off.")
        text = re.sub(b'(?m)^"|"$', b"", text).replace(b'""', b'"')
    sample = _sample(text)
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    delimiter = delimiter or _sniff_delimiter([line for line in sample if line.strip()])
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter is one character, tab or space; got {delimiter!r}.")
    if delimiter == " ":
        text = re.sub(rb"(?m)^ +| +$", b"", text)
    width = max(map(len, _split(sample, delimiter)))
    _check_shape(lines, width)
    cells = _tidy(_parse(text, delimiter, width, lines))
    # Spreadsheets leave stray marks after a row's last cell.
    for column in cells.columns[width - 1 :] if width > 2 else ():
        if may_hold(cells[column], ",;"):
            cells[column] = cells[column].mask(cells[column].str.lstrip(",;") == "", "")
    # A blank line is no row, but a line of bare delimiters is a row of empty cells.
    if width > 1 and not (is_filled := has_content(cells)).all():
        blank = [n for n, line in enumerate(text[:].split(b"\n"), 1) if not line.strip(b" ")]
        cells = cells[is_filled | ~cells.index.isin(blank)]
    return Grid(cells, delimiter)


def _parse(content: Bytes, delimiter: str, width: int, lines: int) -> pd.DataFrame:
    """Arrow is several times faster than pandas, but needs a row of equal width on every line."""
    kinds = dict.fromkeys(map(str, range(width)), pa.large_string())
    if delimiter != " " and content.find(b' "', 0, content.rfind(b'"') + 1) < 0:
        with contextlib.suppress(ValueError):
            table = pa.csv.read_csv(
                pa.BufferReader(content),
                pa.csv.ReadOptions(column_names=list(kinds), block_size=2**22 * (1 + width // 64)),
                pa.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                pa.csv.ConvertOptions(check_utf8=False, column_types=kinds),
            )
            if len(table) == lines:
                return pd.DataFrame({i: pd.array(x, TEXT) for i, x in enumerate(table.columns)})
    options = {"na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            columns = {"header": None, "names": range(width + 1), "dtype": TEXT}
            rows = max(1000, 2_000_000 // width)
            parts = pd.read_csv(
                io.BytesIO(content), sep=delimiter, chunksize=rows, **columns, **options
            )
            return pd.concat(parts, ignore_index=True).fillna("")
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        cause = str(error).strip().removeprefix("Error tokenizing data. C error: ")
        raise ValueError(f"{cause}: check the quotes there, or set --delimiter.") from None


def _sample(text: Bytes) -> list[str]:
    return [line.decode(errors="ignore") for line in text[:1_000_000].split(b"\n", 300)[:300]]


def _is_quoted_whole(sample: list[str]) -> bool:
    """As a spreadsheet saves a file that it opened into one column."""
    lines = [line for line in sample[:-1] or sample if line]
    named = re.search(r'[^\W\d]"*([,;\t])"*\w', "".join(lines[:1]))
    is_even = named is not None and len({line.count(named[1]) for line in lines}) == 1
    return is_even and all(re.fullmatch('"(?:[^"]|"")*"', line) for line in lines)


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"This does not look like a table ({error}): set --delimiter.") from None


def _sniff_delimiter(lines: list[str]) -> str:
    """The first that cuts most lines alike. Commas come late, as they may be in the numbers."""
    body = lines[len(lines) // 3 :]
    for delimiter in "\t;|,":
        widths = Counter(map(len, _split(body, delimiter)))
        if widths[1] < len(body) / 2:
            return delimiter
    number = r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?"
    is_spaced = all(re.fullmatch(rf" *[-\d/:T.]+(?: +(?:{number}|NA|nan))+ *", x) for x in body)
    is_grouped = all(re.fullmatch(r"-?\d{1,3}(?: \d{3})+(?:\.\d*)?", line) for line in body)
    return " " if is_spaced and not is_grouped else ","


def _from_workbook(content: Bytes, sheet: str | None, notes: list[str]) -> Grid:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(item.file_size for item in archive.infolist())
    except zipfile.BadZipFile:
        raise ValueError("The workbook is damaged or cut short: save it again.") from None
    check_size("bytes unpacked", unpacked, MOST_BYTES)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            names = [page.title for page in book.worksheets]
            pages = {}
            for page in book.worksheets:
                if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                    page.reset_dimensions()
                    pages[page.title] = [list(row) for row in page.iter_rows(values_only=True)]
    except Exception as error:  # openpyxl raises many kinds for a damaged file
        raise ValueError(f"This is not an xlsx workbook ({error}): save it as CSV.") from None

    def holds_numbers(rows: list[list[Any]]) -> bool:
        return sum(any(re.match(r"[-+. ]*\d", str(x)) for x in row) for row in rows[:500]) > 1

    tables = [name for name, rows in pages.items() if holds_numbers(rows)]
    if len(tables) != 1:
        count = f"{len(tables)} sheets hold" if tables else "No chosen sheet holds"
        raise ValueError(f"{count} numbers: set --sheet to one of {', '.join(map(repr, names))}.")
    if len(names) > 1:
        notes.append(f"Read the sheet {tables[0]!r}; --sheet picks another.")
    rows = pages[tables[0]]
    _check_shape(len(rows), width := max(map(len, rows)))
    texts = [["" if x is None else str(x) for x in row] + [""] * (width - len(row)) for row in rows]
    return Grid(_tidy(pd.DataFrame(texts).astype(TEXT)), None)


def _from_parquet(content: Bytes) -> Grid:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged ({error}): write it again.") from None
    _check_shape(file.metadata.num_rows, file.metadata.num_columns)
    try:
        table = file.read()
        columns = {i: pd.array(x.cast(pa.large_string()), TEXT) for i, x in enumerate(table)}
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"Parquet columns must be numbers, times or text ({error}).") from None
    names = [re.sub(r"^__index_level_\d+__$", "", name) for name in table.column_names]
    return Grid(_tidy(pd.DataFrame(columns)), None, names)


def _from_json(text: str) -> Grid:
    """One object a line, or one list of objects. Nested objects give dotted names."""
    check_size("rows", text.count("}"), 10 * MOST_ROWS)
    line = 0
    try:
        if text.lstrip().startswith("["):
            records = dict(enumerate(json.loads(text), 1))
        else:
            records = {}
            for line, written in enumerate(text.split("\n"), 1):
                if written.strip():
                    records[line] = json.loads(written)
    except (ValueError, RecursionError):
        records = {}
    if not records or not all(isinstance(record, dict) for record in records.values()):
        fault = f"Line {line} of this JSON file is no whole object"
        raise ValueError(
            f"{fault if line else 'This JSON is no list of objects'}: write JSON lines such as "
            '{"day": "2031-05-05", "a": 1}, or CSV.'
        )
    _check_shape(len(records), len({name for record in records.values() for name in record}))
    grid = _from_frame(pd.json_normalize(list(records.values())))
    if len(records) == 1 and grid.cells.iloc[0].str.startswith("[").any():
        raise ValueError(
            "This JSON holds its rows inside one object: write one object a line, or CSV."
        )
    return grid._replace(cells=grid.cells.set_axis(list(records)))


def _from_frame(frame: pd.DataFrame) -> Grid:
    """A frame's columns, after the levels of its index that hold times or have names."""
    _check_shape(*frame.shape)
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    is_regular = getattr(frame.index, "freq", None) is not None
    kept = [x for x in levels if index_times(x) is not None or not (x.name is None or is_regular)]
    names = [str(level.name or "time") for level in kept]
    names += [" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in frame.columns]
    columns = [*kept, *(pd.Index(column) for _, column in frame.items())]
    return Grid(_tidy(pd.DataFrame(dict(enumerate(map(_as_text, columns))))), None, names)


def _as_text(column: pd.Index) -> pd.Series:
    if isinstance(column, pd.DatetimeIndex):  # Arrow writes the local time and its offset
        return pd.Series(pa.array(column).cast(pa.large_string()), dtype=TEXT)
    times = index_times(column)
    if times is not None and times.dtype.kind == "m":
        times = times / np.timedelta64(1, "s")
    values = pd.Series(column if times is None else times)
    return (values.astype("Int8") if values.dtype.kind == "b" else values).astype(TEXT)


def _tidy(cells: pd.DataFrame) -> pd.DataFrame:
    columns = {}
    for name, column in cells.items():
        columns[name] = column = column.fillna("") if column.hasnans else column
        if not is_tidy(column):
            columns[name] = with_plain_digits(column.str.strip())
    return pd.DataFrame(columns).set_axis(pd.RangeIndex(1, len(cells) + 1))
