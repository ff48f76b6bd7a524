"""Quick looks at whole columns of text, through the bytes in which Arrow holds them."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa

from pmab_jax.core.machine import cores

SAMPLE = 400  # cells, from which a column's style is told


def sample_of(cells: pd.Series, size: int = SAMPLE) -> list[str]:
    """Evenly spread cells, read one by one, since `take` would copy the whole column first."""
    column = _arrow(cells)
    return [column[i].as_py() for i in range(0, len(column), max(len(column) // size, 1))]


def may_hold(cells: pd.Series, marks: str) -> bool:
    """False if no cell holds any of these characters."""
    texts = (text[at[0] : at[-1]].tobytes() for at, text in _pieces(cells))
    return any(mark.encode()[0] in text for text in texts for mark in marks)


def is_tidy(cells: pd.Series) -> bool:
    """True only if all is ASCII, and no cell starts or ends with a space."""
    for at, text in _pieces(cells):
        least = text[at[0] : at[-1]].view(np.int8).min(initial=127)
        ends = (text.take(x, mode="clip").min() for x in (at[:-1], at[1:] - 1))
        if least < 0 or (least <= 32 and min(ends) <= 32):
            return False
    return True


def has_content(cells: pd.DataFrame) -> pd.Series:
    """Which rows have a cell that is not empty."""
    found = np.zeros(len(cells), bool)
    for name in cells if len(cells) else ():
        found |= np.concatenate([at[1:] > at[:-1] for at, _ in _pieces(cells[name])])
        if found.all():
            break
    return pd.Series(found, cells.index)


def cast(cells: pd.Series, kind: str) -> np.ndarray:
    """Parsed on every core. Raises ArrowInvalid unless every cell is plainly of that kind."""
    chunks, wanted = _arrow(cells).chunks, pa.from_numpy_dtype(np.dtype(kind))
    with ThreadPoolExecutor(cores()) as pool:
        parts = list((pool.map if chunks[1:] else map)(lambda x: x.cast(wanted), chunks))
    return np.require(pa.chunked_array(parts, wanted).to_numpy(), requirements="W")


def _arrow(cells: pd.Series) -> pa.ChunkedArray:
    return pa.chunked_array(pa.array(cells.array, pa.large_string()))


def _pieces(cells: pd.Series) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each chunk, where its cells start and the last one ends, and its bytes."""
    for chunk in filter(len, _arrow(cells).chunks):
        _, bounds, text = chunk.buffers()
        at = np.frombuffer(bounds, np.int64, len(chunk) + 1, 8 * chunk.offset)
        yield at, np.frombuffer(text or b"", np.uint8)
