"""From a file or a pandas object to a typed frame, whose index holds the lines' numbers."""

import bz2
import gzip
import io
import json
import lzma
import os
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from pmab_jax.files.frames import as_pandas, index_times, is_frame
from pmab_jax.files.tables.cells import only, tidy
from pmab_jax.files.tables.delimited import read_delimited
from pmab_jax.files.tables.layout import TOP, body_of, find_header
from pmab_jax.files.tables.limits import MOST, check_shape, check_sizes
from pmab_jax.files.text import decode

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_DAMAGE = (OSError, EOFError, KeyError, RuntimeError, SyntaxError, pa.ArrowException)


def load(given: object, options: dict[str, Any], notes: list[str]) -> pd.DataFrame:
    """The columns' names may be empty, or repeat. `options` are those of `read_table`."""
    if is_frame(given):
        return _from_frame(pd.DataFrame(as_pandas(given)))
    if not isinstance(given, str | os.PathLike):
        raise ValueError(f"Give a path or a pandas object, not a {type(given).__name__}.")
    if not (path := Path(given)).exists():
        raise ValueError(f"{path} does not exist: give the path of a CSV, xlsx or Parquet file.")
    try:
        check_sizes(bytes=len(content := _unpacked(path, options["sheet"])))
        if content.startswith(b"PK\x03\x04"):
            return _from_workbook(io.BytesIO(content), options, notes)
        if content.startswith(b"PAR1"):
            file = parquet.ParquetFile(pa.BufferReader(content))
            check_shape(file.metadata.num_rows, file.metadata.num_columns)
            return _from_frame(file.read().to_pandas(date_as_object=False))
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{path} is damaged, locked or misnamed ({error}).") from None
    text, encoding = decode(content, options["encoding"])
    if encoding == "cp1252" and not options["encoding"]:
        notes.append("The file is not UTF-8, and was read as cp1252; --encoding changes that.")
    if re.match(r"\s*<[?!a-z]|(?:[#%].*\n)*@\w+ ", text):
        raise ValueError("HTML, XML, tsf and ARFF files cannot be read: save the table as CSV.")
    if re.search(r'(?m)^\s*(?:\{\s*"|\[\s*[{\[])', text[:200]):
        return _from_json(text)
    is_same = text.isascii() and len(text) == len(content) and b"\n" in content  # spares a copy
    return read_delimited(content if is_same else text.encode(), options, notes)


def _unpacked(path: Path, member: str | None) -> bytes:
    """At most one byte over the limit, since neither a pipe nor an archive tells its true size."""
    if path.suffix.lower() != ".zip":
        with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
            return file.read(MOST["bytes"] + 1)
    with zipfile.ZipFile(path) as archive:
        names = [x for x in archive.namelist() if not re.search(r"(?i)/$|/\.|^readme", x)]
        named = [x for x in names if member in (x, Path(x).name)]
        return archive.open(only(named or names, "table", "--sheet")).read(MOST["bytes"] + 1)


def _from_workbook(file: io.BytesIO, options: dict[str, Any], notes: list[str]) -> pd.DataFrame:
    check_sizes(bytes=sum(item.file_size for item in zipfile.ZipFile(file).infolist()))
    # openpyxl warns of styles, which do not matter here.
    with warnings.catch_warnings(action="ignore"), pd.ExcelFile(file, "openpyxl") as book:
        shown = [x.title for x in book.book.worksheets if x.sheet_state == "visible"]
        pages = book.parse(options["sheet"] or shown, header=None, dtype=object, na_filter=False)
    if not options["sheet"]:
        tables = [x for x in shown if (pages[x].head(TOP).map(np.isreal).sum() > 1).any()]
        notes.append(f"Read the sheet {only(tables or shown, 'table', '--sheet')!r}.")
        pages = pages[(tables or shown)[0]]
    check_shape(*pages.shape)
    top = pages[: TOP + options["skip"]].map(lambda x: str(x).strip()).to_numpy().tolist()
    names, skipped = find_header(top, options, notes)
    return body_of(tidy(pages[skipped:].mask(pages.eq("")), skipped + 1), names, notes)


def _from_json(text: str) -> pd.DataFrame:
    """One object a line, or one list of objects. Nested objects give dotted names."""
    lines = ",\n".join(filter(str.strip, text.split("\n")))
    remedy = 'write JSON lines such as {"day": "2031-05-05", "a": 1}, or CSV'
    try:
        records = json.loads(text if text.lstrip().startswith("[") else f"[{lines}]")
    except json.JSONDecodeError as error:
        raise ValueError(f"Line {error.lineno} of this JSON is broken: {remedy}.") from None
    if len(records) < 2 or not all(isinstance(record, dict) for record in records):
        raise ValueError(f"This JSON does not have an object for each row: {remedy}.")
    check_shape(len(records), len({name for record in records for name in record}))
    return _from_frame(pd.json_normalize(records))


def _from_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame's columns, after the levels of its index that hold times or have names."""
    check_shape(*frame.shape)
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    is_regular = getattr(frame.index, "freq", None) is not None
    kept = [x for x in levels if index_times(x) is not None or not (x.name is None or is_regular)]
    names = [str(level.name or "time") for level in kept]
    names += [" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in frame.columns]
    arrays = [x.array for x in (*kept, *(column for _, column in frame.items()))]
    return tidy(pd.DataFrame(dict(enumerate(arrays)))).set_axis(names, axis=1)
