"""Limits on XML and HDF5, which are held before a library reads them."""

from typing import Any
from xml.parsers import expat

from dplast.errors import InputError
from dplast.mesh.formats.numbers import damaged
from dplast.tables.text import check_size

_DEEPEST = 100
SMALLER = "Save the mesh without its results, or raise max_cells."


def xml_elements(data: bytes, whole: bool = True) -> list[tuple[str, dict[str, str]]]:
    """The name and the attributes of each. ``whole`` is whether the data go on to the end of the document."""
    found, depth = [], 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        found.append((name, attributes))
        if (depth := depth + 1) > _DEEPEST:
            raise InputError(f"its XML is nested more than {_DEEPEST} deep. Save it again.")

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = start, end
    try:
        parser.Parse(data, whole)
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two are for an unknown encoding
        raise damaged("it", str(error)) from None
    return found


def check_unpacked(group: Any, limit: int) -> None:
    """An array of HDF5 may be compressed, or not written at all, and so far larger than its file."""
    sizes: list[int] = []
    group.visititems(lambda name, item: sizes.append(getattr(item, "nbytes", 0)))
    check_size("unpacked, it", sum(sizes), limit, SMALLER)
