"""From a file to its text."""

import codecs
import sys
import unicodedata
from pathlib import Path

from dplast.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PIECE = 2**24  # bytes that are read at a time


def check_size(what: str, size: float, limit: int, remedy: str) -> None:
    """The sizes are in bytes."""
    if size > limit:
        raise InputError(f"{what} is over the limit of {limit / 1e6:,.0f} MB. {remedy}")


def read_bytes(path: Path, limit: int = sys.maxsize, remedy: str = "") -> bytes:
    pieces: list[bytes] = []
    try:
        check_size(f"'{path}'", size := path.stat().st_size, limit, remedy)
        with path.open("rb") as file:
            while piece := file.read(_PIECE if pieces else size + 1):
                pieces.append(piece)
                check_size(f"'{path}'", sum(map(len, pieces)), limit, remedy)  # a pipe does not state its size
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read '{path}': {getattr(error, 'strerror', error)}. Check the path.") from error
    return b"".join(pieces)


def decode(data: bytes, encoding: str | None = None, unix: bool = True) -> str:
    """Text, with ``unix`` line ends. Bytes that are not UTF-8 or marked otherwise are taken as Windows-1252."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}; use a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    text = text.lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n") if unix else text


def folded(name: str) -> str:
    """A name without what exporters change: case, spacing (or underscores for it) and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
