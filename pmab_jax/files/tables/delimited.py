"""Delimited text. Its first lines show how it is written, and Arrow or pandas parses it all."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from pmab_jax.files.tables.cells import ARM_NAMES, TEXT_TYPE, is_named, tidy
from pmab_jax.files.tables.layout import TOP, body_of, find_header
from pmab_jax.files.tables.limits import check_shape

_SPELT = {"tab": "\t", "\\t": "\t", "space": " "}
_QUOTED_WHOLE = r'"(?:[^",;\t]|"")*[,;\t](?:[^"]|"")*"|'
_SPACED = r" *(?!\d{1,3}(?: \d{3})+$)[-\d/:T.e+]+(?: +(?:[-+\d.eE]+|NA|nan))+ *"


def read_delimited(content: bytes, options: dict[str, Any], notes: list[str]) -> pd.DataFrame:
    """`content` is in UTF-8."""
    first_lines = itertools.islice(io.BytesIO(content), TOP + options["skip"])
    head = [line.decode().rstrip("\r\n") for line in first_lines]
    # A spreadsheet that opened the file into one column saves each whole line in quotes.
    if any(head) and all(re.fullmatch(_QUOTED_WHOLE, line) for line in head):
        unquoted = re.sub(rb'(?m)^"|"\r?$', b"", content).replace(b'""', b'"')
        return read_delimited(unquoted, options, notes)
    try:
        delimiter = _SPELT.get(options["delimiter"], options["delimiter"]) or _delimiter_of(head)
        if len(delimiter) != 1:
            raise ValueError(f"--delimiter is one character, tab or space; got {delimiter!r}.")
        top = _split(head, delimiter)
        names, skipped = find_header(top, options, notes)
        columns = list(itertools.zip_longest(*top[skipped:], names, fillvalue=""))
        # Where a point may mark thousands, every number needs a closer look.
        has_commas = any(re.search(r"\d,\d", " ".join(x)) for x in columns)
        has_commas |= delimiter == ";" or options["decimal"] == ","
        is_text = [has_commas or not _is_plain(x[-1], x[:-1], options["arm"]) for x in columns]
        cells = tidy(_parse(content, delimiter, skipped, is_text), skipped + 1)
    except (csv.Error, pd.errors.ParserError) as error:
        cause = str(error).strip().removeprefix("Error tokenizing data. C error: ")
        raise ValueError(f"{cause}: check the quotes there, or set --delimiter.") from None
    # A blank line is no row, but a line of bare delimiters is a row of empty cells.
    if len(names) > 1 and cells[0].hasnans:
        blank = [n for n, line in enumerate(content.splitlines(), 1) if not line.strip(b" ")]
        cells = cells[cells.notna().any(axis=1) | ~cells.index.isin(blank)]
    cells = body_of(cells, names, notes)
    cells.attrs["delimiter"] = delimiter
    return cells


def _parse(content: bytes, delimiter: str, skipped: int, is_text: list[bool]) -> pd.DataFrame:
    """Neither library gets the path, since it would map the file and die if that is rewritten."""
    rows = np.count_nonzero(np.frombuffer(content, np.uint8)[:-1] == ord("\n")) + 1 - skipped
    check_shape(int(rows), len(is_text))
    names = list(map(str, range(len(is_text))))
    texts = list(itertools.compress(names, is_text))
    # Arrow uses every core, but needs one whole row a line, and no space before a quote.
    head, spaced = content[:100_000].split(b"\n")[:-1], f'{delimiter} "'.encode()
    if delimiter != " " and not any(spaced in line or line.count(b'"') % 2 for line in head):
        with contextlib.suppress(pa.ArrowInvalid):
            reading = arrow_csv.ReadOptions(column_names=names, skip_rows=skipped)
            parsing = arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False)
            types = dict.fromkeys(texts, pa.large_string())
            typing = arrow_csv.ConvertOptions(column_types=types, null_values=[""])
            table = arrow_csv.read_csv(pa.BufferReader(content), reading, parsing, typing)
            if len(table) == rows:
                return table.to_pandas(split_blocks=True)
    layout = {"sep": delimiter, "names": names, "skiprows": skipped, "skip_blank_lines": False}
    typed = {"dtype": dict.fromkeys(texts, TEXT_TYPE), "keep_default_na": False, "na_values": [""]}
    file = io.BytesIO(content)
    return pd.read_csv(file, **layout, **typed, skipinitialspace=True, low_memory=False)


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    # NumPy writes its header as a comment, which must not shift the names.
    bare = (f"{line.removeprefix('# ' * (delimiter == ' '))}\n" for line in lines)
    rows = csv.reader(bare, delimiter=delimiter, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in rows]


def _delimiter_of(head: list[str]) -> str:
    """The first that cuts most lines. Commas come late, as they may be in the numbers."""
    lines = [line for line in head if line.strip()]
    body = lines[len(lines) // 3 :]
    for delimiter in "\t;|,":
        if sum(len(row) > 1 for row in _split(body, delimiter)) > len(body) / 2:
            return delimiter
    return " " if all(re.fullmatch(_SPACED, line) for line in body) else ","


def _is_plain(name: str, cells: Sequence[str], arm: str | None) -> bool:
    """Whether it holds numbers whose spelling is of no account, unlike 007 or the arm 1.10."""
    is_arm = name.lower() in (arm or "").lower().split(",") or is_named(name, ARM_NAMES)
    plain = r"0|[1-9]\d{0,14}|" if is_arm else r"(?!0\d)[-+]?\d*\.?\d*(?:[eE][-+]?\d+)?"
    return any(cells) and all(re.fullmatch(plain, cell) for cell in cells)
