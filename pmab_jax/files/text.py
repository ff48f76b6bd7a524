"""Decoding users' text files, and keeping their text from being taken for markup."""

import codecs
import re
import unicodedata
from pathlib import Path

import numpy as np

Bytes = bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text with \\n line ends, and the code page if one had to be assumed."""
    assumed = None
    encoding = encoding or _marked_encoding(content)
    try:
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            if _is_mostly_utf8(content):
                encoding = "utf-8"
                raise
            encoding = assumed = _code_page(content)
            text = content.decode(assumed)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}: try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} is not valid {encoding}: save the file as UTF-8, or set --encoding."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError("This is not a text file: save it as CSV, xlsx or Parquet.")
    text = unicodedata.normalize("NFC", text)
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text, assumed


def bytes_of(path: Path, most: int) -> Bytes:
    """At most `most` + 1 bytes, since a pipe has no size to check beforehand."""
    with open(path, "rb") as file:
        return file.read(most + 1)


def as_utf8(content: Bytes, encoding: str | None = None) -> tuple[Bytes, str | None]:
    """As `decode`, but in UTF-8, which spares plain ASCII two copies."""
    is_ascii = np.frombuffer(content, np.int8).min(initial=1) > 0  # with no zero byte
    if not encoding and is_ascii and content[-1:] != b"\x1a":
        has_returns = content.find(b"\r") >= 0
        content = bytes(content).replace(b"\r\n", b"\n") if has_returns else content
        if not (has_returns and b"\r" in content):
            return content, None
    text, assumed = decode(bytes(content), encoding)
    return text.encode(), assumed


def count_lines(content: Bytes) -> int:
    """In blocks that fit the cache, which is four times as quick as `bytes.count`."""
    blocks = np.array_split(np.frombuffer(content, np.uint8), len(content) // 2**18 + 1)
    return sum(int(np.count_nonzero(x == ord("\n"))) for x in blocks) + (content[-1:] != b"\n")


def printable(value: object) -> str:
    """Text that cannot move a terminal's cursor or turn its line around."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), str(value))


def spreadsheet_safe(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    is_formula = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{value}" if is_formula else value


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero bytes of its digits and commas.
    even, odd = content[:2000:2], content[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) <= len(others) / 10:
            return encoding
    return None


def _is_mostly_utf8(content: bytes) -> bool:
    """A stray byte in UTF-8 is damage, and no sign of a code page."""
    text = content[:1_000_000].decode("utf-8", "replace")
    return len(re.findall(r"[^\x00-\x7f\ufffd]", text)) > 4 * text.count("\ufffd")


def _code_page(content: bytes) -> str:
    """Accents among Latin letters are taken as Western; a whole script is left to a detector."""
    sample = content[:200_000]
    if re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        common = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1255", "cp1256"]
        foreign = b"\n".join(re.findall(rb"[^\n]*[\x80-\xff][^\n]*", sample[:20_000]))
        if (best := from_bytes(foreign, cp_isolation=common).best()) is not None:
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
