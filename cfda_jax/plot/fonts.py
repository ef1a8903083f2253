"""Labels in scripts that the current font lacks, such as Chinese, Japanese and Korean."""

from collections.abc import Callable
from functools import cache, wraps
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text

Plot = TypeVar("Plot", bound=Callable[..., Any])


@cache
def _installed() -> list[str]:
    """matplotlib's own list dates from its first run, and lacks the fonts installed since."""
    return sorted(font_manager.findSystemFonts(), key=lambda path: ("Sans" not in path, "Regular" not in path, path))


def _has(path: str, letter: str) -> bool:
    try:
        return bool(font_manager.get_font(path).get_char_index(ord(letter)))
    except (OSError, RuntimeError):  # a file that FreeType cannot open
        return False


@cache
def _added(path: str) -> str:
    font_manager.fontManager.addfont(path)
    return font_manager.get_font(path).family_name


def _texts(ax: Axes) -> list[Text]:
    if not ax.figure:
        return []
    # Looking into an axis makes its ticks, which is slow, and needless where it is hidden.
    shown = [part for part in ax.get_children() if ax.axison or not isinstance(part, Axis)]
    return [text for part in (*shown, *ax.figure.legends) for text in part.findobj(Text) if isinstance(text, Text)]


def add_fallback_fonts(ax: Axes) -> None:
    foreign = [text for text in _texts(ax) if not text.get_text().isascii()]
    paths: list[str] = [font_manager.findfont(foreign[0].get_fontproperties())] if foreign else []
    for letter in sorted({letter for text in foreign for letter in text.get_text() if letter.isprintable()}):
        if not any(_has(path, letter) for path in paths):
            paths += islice((path for path in _installed() if "LastResort" not in path and _has(path, letter)), 1)
    for text in foreign if len(paths) > 1 else ():
        text.set_fontfamily([*text.get_fontfamily(), *map(_added, paths[1:])])


def in_any_script(plot: Plot) -> Plot:
    @wraps(plot)
    def drawn(*arguments: Any, **options: Any) -> Any:
        axes = plot(*arguments, **options)
        for ax in np.ravel(axes):
            add_fallback_fonts(ax)
        return axes

    return drawn  # type: ignore[return-value]
