"""Finds fonts for labels in scripts that the current font lacks, such as Chinese, Japanese and Korean.

matplotlib takes each letter from the first family in a text's list that has it. That list cannot be a fixed one:
matplotlib logs "findfont: Font family ... not found" for every text and every family that is absent, and it knows only
the fonts that were installed when it first ran. So the fonts are chosen by the letters that a label needs.
"""

from collections.abc import Iterable
from functools import cache

from matplotlib import font_manager
from matplotlib.text import Text


def add_fallback_fonts(labels: Iterable[Text]) -> None:
    """Extend the labels' lists of font families by installed fonts that have the letters which their font lacks."""
    non_ascii = [label for label in labels if not label.get_text().isascii()]
    if not non_ascii:
        return
    letters = set("".join(label.get_text() for label in non_ascii))
    current_font = font_manager.findfont(non_ascii[0].get_fontproperties())
    families = [_register(font) for font in _fallback_fonts(letters, current_font)]
    for label in non_ascii:
        label.set_fontfamily([*label.get_fontfamily(), *families])


def _fallback_fonts(letters: set[str], current_font: str) -> list[str]:
    """Choose the files of a few fonts that have, between them, the letters which the current font lacks."""
    fallbacks: list[str] = []
    for letter in sorted(letters):
        if not letter.isprintable() or any(_has_letter(font, letter) for font in (current_font, *fallbacks)):
            continue
        for font in _installed_fonts():
            if _has_letter(font, letter):
                fallbacks.append(font)
                break
    return fallbacks


@cache
def _installed_fonts() -> list[str]:
    """List the files of the system's fonts, with the regular sans-serif ones first."""
    # The LastResort font has a placeholder for every letter.
    fonts = [font for font in font_manager.findSystemFonts() if "LastResort" not in font]
    return sorted(fonts, key=lambda font: ("Sans" not in font, "Regular" not in font, font))


def _has_letter(font: str, letter: str) -> bool:
    try:
        return bool(font_manager.get_font(font).get_char_index(ord(letter)))
    except (OSError, RuntimeError):  # FreeType cannot open the file
        return False


@cache
def _register(font: str) -> str:
    """Make a font's file known to matplotlib, and give the name of its family."""
    font_manager.fontManager.addfont(font)
    return font_manager.get_font(font).family_name
