"""Telling what kind of file this is, and unpacking it if it is compressed."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import PurePosixPath

from pmab_jax.files.text import Bytes

_STREAMS = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh9": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
ZIP = b"PK\x03\x04"
_TABLE_NAME = r"(?i)(?!readme|licen[cs]e).+\.(?:[ct]sv|txt|dat|jsonl?|ndjson|xlsx|parquet|gz)"
# What each format starts with.
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old Excel (xls) or encrypted Office",
    rb"%PDF": "a PDF",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"\x89HDF|CDF[\x01\x02]": "an HDF5 or netCDF",
    rb"SQLite format": "an SQLite",
    rb"ARROW1|FEA1": "an Arrow (Feather)",
    rb"\x93NUMPY": "a NumPy",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"RD[XA][23]\n|X\n\x00\x00": "an R data",
    rb"MATLAB \d": "a MATLAB",
    rb"\$FL[23]": "an SPSS",
    rb"\x28\xb5\x2f\xfd": "a Zstandard",
    rb"7z\xbc\xaf": "a 7-Zip",
    rb"Rar!": "a RAR",
    rb".{257}ustar": "a tar",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": "an OpenDocument (ods)",
    rb"(?:\xef\xbb\xbf)?\s*<(?i:\?xml|!doctype|html|table|stata_dta)": "an HTML or XML",
    rb"(?:\s*[#%][^\n]*\n)*\s*@(?i:relation|problemname)\b": "a tsf, ts or ARFF",
}


def unpacked(content: Bytes, member: str | None, most: int, notes: list[str]) -> Bytes:
    """The table inside, of at most `most` + 1 bytes. `member` picks one from a zip archive."""
    for _ in range(3):  # a gzip in a zip, but no archive that holds itself
        for start, name in _UNREADABLE.items():
            if re.match(start, content[:20_000], re.DOTALL):
                raise ValueError(
                    f"This is {name} file, which cannot be read: save it as CSV, xlsx or Parquet."
                )
        stream = next((x for mark, x in _STREAMS.items() if content[: len(mark)] == mark), None)
        try:
            if stream:
                content = stream[1](io.BytesIO(content)).read(most + 1)  # type: ignore[operator]
            elif content[:4] == ZIP and not _is_workbook(content):
                content = _from_zip(content, member, most, notes)
            else:
                return content
        except _DAMAGE as error:
            name = stream[0] if stream else "zip"
            raise ValueError(
                f"The {name} file is damaged, cut short or locked ({error}): unpack it yourself."
            ) from None
        if len(content) > most:
            return content
    raise ValueError("The file holds archives within archives: unpack it yourself.")


def _is_workbook(content: Bytes) -> bool:
    """A damaged archive counts as one if it began as one."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return "[Content_Types].xml" in archive.namelist()
    except zipfile.BadZipFile:
        return bool(re.search(rb"xl/|docProps/|Content_Types", content[:2000]))


def _from_zip(content: Bytes, member: str | None, most: int, notes: list[str]) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        paths = [PurePosixPath(item.filename) for item in archive.infolist() if not item.is_dir()]
        paths = [x for x in paths if not re.search(r"(?:^|/)(?:\.|__MACOSX)", str(x))]
        tables = [x for x in paths if re.fullmatch(_TABLE_NAME, x.name)]
        chosen = [path for path in paths if member in (str(path), path.name)] or tables or paths
        if len(chosen) != 1:
            names = ", ".join(repr(str(path)) for path in chosen[:20])
            raise ValueError(
                f"The zip file holds {len(chosen)} tables: set --sheet to one of {names}."
            )
        if len(paths) > 1:
            notes.append(f"Read {str(chosen[0])!r} from the zip file; --sheet picks another.")
        with archive.open(str(chosen[0])) as file:
            return file.read(most + 1)
