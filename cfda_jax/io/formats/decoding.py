"""Decodes text, which is UTF-8 unless another encoding is named."""

import codecs
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cfda_jax.errors import DataError, Reading, show
from cfda_jax.io.formats.compressed import blocks_of, first_bytes

# Small blocks are decoded fastest, since they stay in the cache.
BLOCK = 1 << 18
_OFFERED = {
    "cp1252": "it is in Windows' code page for Western Europe and the Americas",
    "utf-16": "it is in UTF-16",
    "utf-16-le": "it is in little-endian UTF-16",
    "utf-16-be": "it is in big-endian UTF-16",
}
_REMEDY = "Name its encoding with {}. Excel writes CSV in cp1252 or another code page, and Unicode text in utf-16."


def utf8_blocks(path: Path, encoding: str | None, block_size: int = BLOCK, unit: str = "Row") -> Iterator[bytes]:
    """Yield the text in blocks of UTF-8, without a byte order mark. `unit` is what a refusal calls a line."""
    codec = encoding or "utf-8-sig"
    try:
        "a".encode(codec)
    except LookupError:
        raise DataError(f"There is no encoding {show(encoding)}.", "Try utf-8, utf-16, cp1252 or cp1250.") from None
    with suppress(UnicodeError):
        for number, text in enumerate(codecs.iterdecode(blocks_of(path, block_size), codec)):
            # Zero bytes decode, but they mean UTF-16 or no text at all.
            if "\0" in text:
                break
            yield (text if number else text.removeprefix("\ufeff")).encode()
        else:
            return
    raise _undecodable(path, f"{unit} {_first_bad_line(path, codec):,} is not {encoding or 'UTF-8'} text.")


def _first_bad_line(path: Path, codec: str) -> int:
    line = 1
    try:
        for text in codecs.iterdecode(blocks_of(path, BLOCK), codec):
            line += _count_lines(text.partition("\0")[0])
            if "\0" in text:
                break
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += _count_lines(error.object[: error.start].decode(codec, "replace").partition("\0")[0])
    return line


def _count_lines(text: str) -> int:
    return text.count("\n") or text.count("\r")


def _undecodable(path: Path, cause: str) -> DataError:
    """Word the refusal, with a call for the encoding in which the file starts as lines of text."""
    start = first_bytes(path, 1 << 20)
    for encoding, meaning in _OFFERED.items():
        with suppress(UnicodeError):
            text = codecs.getincrementaldecoder(encoding)().decode(start)
            if "\0" not in text and (_count_lines(text) > 1 or text.lstrip().startswith("<")):
                reading = Reading(meaning, {"encoding": encoding})
                return DataError(cause, _REMEDY.format("encoding="), _REMEDY.format("--encoding"), [reading])
    otherwise = " If it is no text, export it as CSV, xlsx or Parquet."
    return DataError(cause, _REMEDY.format("encoding=") + otherwise, _REMEDY.format("--encoding") + otherwise)
