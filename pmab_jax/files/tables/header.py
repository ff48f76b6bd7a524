"""Telling the header from the titles above it and the data below."""

import numpy as np
import pandas as pd

from pmab_jax.files.tables.kinds import NUMBER, STAMP, TEXT, VALUED, kinds_of

TOP = 200  # rows in which the header is looked for


def find_header(
    top: pd.DataFrame,
    kinds: dict[int, str],
    header: bool | None,
    delimiter: str | None,
    notes: list[str],
) -> tuple[list[str] | None, int]:
    """The names, if there are any, and the line where the data starts."""
    valued = [column for column, kind in kinds.items() if kind in VALUED]
    # A stray cell in one row does not make a column that the header must name.
    valued = [column for column in valued if (top[column] != "").mean() > 0.4] or valued
    found = np.array([kinds_of(top[column].tolist()) for column in valued], object).T
    seen = pd.DataFrame(found, top.index, valued, object)
    fitting = (found == [kinds[column] for column in valued]).sum(axis=1)
    is_data = (fitting > 0) & (found != TEXT).all(axis=1)
    # Where a column holds dates, what comes before the first of them is no data.
    is_dated = _from_first_date(seen, kinds)
    is_data = is_dated & is_data
    if not is_data.any():
        raise ValueError(f"No data in the first {TOP} lines: check --delimiter and --decimal.")
    start = is_data.idxmax()
    above = top.loc[: start - 1]

    line = None if header is False else _naming_line(above, seen.loc[above.index])
    may_be_header = line is None and header is not False and len(above) == 1
    if may_be_header and _is_undated_row(above, valued, kinds):
        line = above.index[0]
        notes.append(f"Took line {line} as the header; --no-header skips it.")
    elif line is None and (header or (header is None and _counts_columns(top.loc[start:, valued]))):
        line = start
        notes.append(f"Took line {line} as the header; --no-header reads it as data.")
    elif header is None and line is None and len(above):
        _refuse_short_header(above.iloc[-1], top.loc[start:, valued], delimiter)
    elif header is None and line == top.index[0] and _is_mostly_numbers(seen.loc[line]):
        raise ValueError(f"Line {line} mixes numbers and text: set --header or --no-header.")

    # A row with values where they belong is data, even if another of its cells is spoilt.
    if line is None:
        first = top.index[is_data | (is_dated & (fitting > len(valued) / 2))][0]
    else:
        below = top.index[(top.index > line) & is_dated & ((fitting > 0) | (len(valued) == 1))]
        if below.empty:
            raise ValueError("The file has a header but no rows of data.")
        first = below[0]
    names, lines = (None, []) if line is None else _names(top.loc[: first - 1], line, valued)
    if skipped := [str(n) for n in top.index if n < first and n not in lines]:
        notes.append(f"Skipped above the data: line {', '.join(skipped)}.")
    if line is None:
        notes.append("There is no header, so the columns are numbered.")
    return names, first


def _from_first_date(seen: pd.DataFrame, kinds: dict[int, str]) -> pd.Series:
    dated = [column for column in seen if kinds[column] == STAMP]
    if not dated:
        return pd.Series(True, seen.index)
    is_date = seen[dated[0]] == STAMP
    # A lone date among other lines above the data, such as that of the export, does not count.
    return (is_date & (is_date.shift(-1, fill_value=True) | (len(seen) <= 3))).cummax()


def _is_undated_row(above: pd.DataFrame, valued: list[int], kinds: dict[int, str]) -> bool:
    """As pandas writes the header of a series with no name: ",0"."""
    return all((above[column] == "").item() == (kinds[column] == STAMP) for column in valued)


def _names(above: pd.DataFrame, line: int, valued: list[int]) -> tuple[list[str], list[int]]:
    """The names, and the lines that they came from: more than one if `line` repeats a name."""
    lines, place = [line], above.index.get_loc(line)
    rows = above.loc[[line]]
    for other in (x for x in (place - 1, place + 1, place - 2) if 0 <= x < len(above)):
        if not rows[valued].T.duplicated().any():
            break
        # A cell that was merged over several columns is written in the first of them.
        row = above.iloc[other].mask(above.iloc[other] == "").ffill().fillna("")
        if row[valued[1:] or valued].nunique() > 1:
            lines.append(above.index[other])
            rows = pd.concat([rows, row.to_frame().T]).sort_index()
    names = [" ".join(" ".join(dict.fromkeys(rows[column])).split()) for column in rows]
    return names, lines


def _naming_line(above: pd.DataFrame, seen: pd.DataFrame) -> int | None:
    """A header names the valued columns, though perhaps not the first. A title names few."""
    cells, kinds, has_several = above[seen.columns].to_numpy(), seen.to_numpy(), seen.shape[1] > 1
    texts = (kinds == TEXT).sum(axis=1)
    is_header = (cells[:, 1:] != "").all(axis=1) & (texts > 0)
    is_header &= (kinds != STAMP).all(axis=1) | (texts > seen.shape[1] / 2)
    if not is_header.any():
        return None
    # A fuller line wins only if it follows at once; those further down describe the columns.
    is_early = is_header.cumsum() <= 2 if has_several else is_header
    distinct = np.array([len(set(row[has_several:])) for row in cells])
    scores = is_header * (5 * distinct + is_early * (texts + (above.to_numpy() != "").sum(axis=1)))
    # Names come before their units; but over a single column, a title looks like a name.
    return above.index[scores == scores.max()][0 if has_several else -1]


def _is_mostly_numbers(kinds: pd.Series) -> bool:
    return kinds.iloc[0] == NUMBER and (kinds == NUMBER).mean() > 0.5


def _counts_columns(rows: pd.DataFrame) -> bool:
    """Whether the first row is 0, 1, 2... over fractions, as pandas writes unnamed columns."""
    first = [cell for cell in rows.iloc[0] if cell]
    counts = any(first == [str(n + base) for n in range(len(first))] for base in (0, 1))
    fractions = rows.iloc[1:, -1].str.contains(r"[.,]\d*[1-9]")
    return counts and len(first) > 1 and len(fractions) > 2 and bool(fractions.mean() > 0.9)


def _refuse_short_header(last_above: pd.Series, rows: pd.DataFrame, delimiter: str | None) -> None:
    """Too few names may mean that commas have split the numbers."""
    are_digits = all(rows[column].str.fullmatch(r"-?\d*").all() for column in rows)
    names = (last_above != "").sum()
    if names == 1 and delimiter == "," and rows.shape[1] == 2 and are_digits:
        raise ValueError(
            f"Line {rows.index[0]}: {','.join(rows.iloc[0])} could be one number or two columns. "
            "Set --delimiter ';' for one number, or --no-header for two columns."
        )
    if names > 1:
        raise ValueError(
            f"Line {last_above.name} has {names} names for {rows.shape[1]} columns of values. Name "
            "every column, quote numbers that hold the delimiter, or set --no-header."
        )
