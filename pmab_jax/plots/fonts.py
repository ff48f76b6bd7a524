"""Finding installed fonts for names in scripts that the figure's own font lacks."""

import contextlib
import functools
import logging
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.artist import Artist


def add_fallback_fonts(artist: "Artist") -> None:
    """Give each text in it the fonts that its characters need. No global setting changes."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    for text in artist.findobj(Text):
        if not text.get_text().isascii():
            own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
            lacking = [x for x in text.get_text() if x > "~" and not own.get_char_index(ord(x))]
            families = [*text.get_fontfamily(), *filter(None, map(_family_with, lacking))]
            text.set_fontfamily(list(dict.fromkeys(families)))


@functools.cache
def _family_with(character: str) -> str | None:
    family = next((name for name, codes in _installed().items() if ord(character) in codes), None)
    if family is None:
        _warn_once()
    return family


@functools.cache
def _warn_once() -> None:
    logging.getLogger("pmab_jax").warning(
        "No installed font has all the plot's characters: install one, such as Noto Sans CJK."
    )


@functools.cache
def _installed() -> dict[str, set[int]]:
    """The characters of each family's regular face."""
    from matplotlib import font_manager

    manager = font_manager.fontManager
    # Matplotlib lists the system's fonts only once, so it misses any that were added since.
    for path in sorted(set(font_manager.findSystemFonts()) - {x.fname for x in manager.ttflist}):
        with contextlib.suppress(OSError, RuntimeError):  # such as a font of bitmaps
            manager.addfont(path)
    faces = [x for x in manager.ttflist if x.style == "normal" and x.weight in (400, 500, "normal")]
    found = {}
    for face in sorted(faces, key=lambda x: ("Sans" not in x.name, x.name)):
        # Last Resort has every character, as a box.
        if face.name not in found and not face.name.replace(" ", "").startswith("LastResort"):
            with contextlib.suppress(OSError, RuntimeError):
                found[face.name] = set(font_manager.get_font(face.fname).get_charmap())
    return found
