"""Decoding users' text files, and keeping their text from being taken for markup."""

import math
import re
import unicodedata

# In order of preference. Short texts fit many code pages equally well, so others must be named.
_RANKS = {"utf_8": 0, "utf_32": 1, "utf_16": 2, "cp1252": 3}
# How other scripts, and UTF-8 with a stray byte, look in cp1252.
_GARBLED = "[\xa1-\xff]{4}|\xc3[\xa1-\xbf]"
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, with no old Mac line ends, and the encoding that it was read in."""
    from charset_normalizer import from_bytes

    tried = [re.sub("(?i).sig$", "", encoding)] if encoding else list(_RANKS)
    fitting = from_bytes(content, threshold=math.inf, cp_isolation=tried)
    found = min(fitting, key=lambda x: _RANKS.get(x.encoding, 0), default=None)
    text = str(found).rstrip("\x1a\x00")
    is_garbled = found and found.encoding == "cp1252" and re.search(_GARBLED, text)
    if found is None or "\x00" in text or (is_garbled and not encoding):
        raise ValueError(
            f"The file is no xlsx, Parquet, or text in {encoding or 'UTF-8 or cp1252'}. Save it as "
            "one, or set --encoding, such as cp1251. If it is compressed, its name must say so."
        )
    text = re.sub(r"\r+\n?", "\n", text) if re.search(r"\r[^\n]", text[:100_000]) else text
    return unicodedata.normalize("NFC", text), found.encoding


def printable(value: object) -> str:
    """Text that cannot move a terminal's cursor or turn its line around."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), str(value))


def spreadsheet_safe(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    is_formula = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{value}" if is_formula else value
