"""The text of a deck as keywords with their data, with included files in their places."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from dplast.errors import InputError
from dplast.mesh.formats.abaqus import keywords
from dplast.mesh.formats.abaqus.keywords import MESH, NOTED, in_full, keyword_of, word
from dplast.tables.text import check_size, decode, read_bytes

_DEEPEST, _MOST_FILES = 50, 5000  # of those that are included
_SMALLER = "Raise max_cells if the mesh is that large."
_KEYWORD_LINE = re.compile(r"^[ \t]*\*(.*)\n?", re.MULTILINE)
_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.MULTILINE)


@dataclass(eq=False)
class Card:
    keyword: str
    options: dict[str, str]
    title: str  # for messages
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "\n".join(self.pieces).strip()

    def rows(self) -> list[list[str]]:
        return [fields(line.rstrip(", \t")) for line in self.text.split("\n") if line.strip(", \t")]

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, KeyError, IndexError, OverflowError) as error:
            if re.search(r"<\w+>", self.text):
                raise InputError(f"{self.title} uses a *Parameter. Put numbers in the place of each <name>.") from None
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"{self.title} is truncated or damaged ({cause}). Save it again.") from None


def fields(line: str) -> list[str]:
    cells = re.findall(r'(?:^|,)((?:"[^"]*"|[^,])*)', line) if '"' in line else line.split(",")
    return [cell.replace('"', "").strip() for cell in cells]


def name_key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


class Deck:
    """``missing`` lists the included files that are not there, each with the keyword before it."""

    def __init__(self, path: Path, limit: int) -> None:
        """``limit`` is on the bytes of all its files."""
        self.cards, self.missing = [Card("", {}, "")], list[tuple[str, Card | None]]()
        self._job, self._limit = path.parent, limit
        self._files, self._size = Counter[Path](), 0
        self._read(path, ())
        among_properties = False
        for card in self.cards[1:]:
            if keywords.is_unknown(card.keyword, among_properties):
                raise InputError(
                    f"{card.title} is unknown, and could change the mesh. Correct it or, if it leaves nodes, elements "
                    "and sets alone, make it and its data a comment with **."
                )
            among_properties |= keywords.opens_properties(card.keyword)
            among_properties &= card.keyword not in (*MESH, "endstep")

    def _text(self, path: Path, above: tuple[Path, ...]) -> str:
        if path.resolve() in above:
            raise InputError("its included files include each other.")
        if len(above) > _DEEPEST or self._files.total() > _MOST_FILES:
            raise InputError(f"it includes files over {_DEEPEST} deep, or over {_MOST_FILES:,} times. Join them.")
        data = read_bytes(path, self._limit, _SMALLER)
        self._size += len(data) * (20 if path in self._files else 1)  # so that a small deck cannot stand for a vast one
        self._files[path] += 1
        check_size("with its included files, it", self._size, self._limit, _SMALLER)
        return decode(data).rstrip("\x1a")

    def _read(self, path: Path, above: tuple[Path, ...]) -> None:
        text, line, position = self._text(path, above), 1, 0
        while True:
            found = _KEYWORD_LINE.search(text, position)
            self.cards[-1].pieces.append(data := text[position : found.start() if found else None])
            if not found:
                return
            line, start, position, header = line + data.count("\n"), found.start(), found.end(), found[1].strip()
            if not header.startswith("*"):
                while header.endswith(",") and (more := _continuation(text, position, header)):
                    header, position = header + more[0], more[1]
                card = _card(header, f"line {line}" + (f" of {path.name}" if above else ""))
                self.cards += [card] * (card.keyword != "include")
                if card.keyword in MESH and ("input" in card.options or card.keyword == "include"):
                    with card.reading():
                        name = card.options["input"]
                    self._include(name, path, above, card.keyword != "include")
            line += text.count("\n", start, position)

    def _include(self, name: str, path: Path, above: tuple[Path, ...], needed: bool) -> None:
        if found := _find(name.replace("\\", "/"), self._job, path.parent):
            self._read(found, (*above, path.resolve()))
            return
        last = self.cards[-1]
        waiting = not last.text
        if needed or (waiting and last.keyword in ("node", "element", "nset", "elset", "surface")):
            raise InputError(f"{last.title} needs the file {name!r}, which is missing. Put it beside the deck.")
        self.missing.append((name, last if waiting and last.keyword not in ("", "heading", *MESH) else None))


def _continuation(text: str, position: int, header: str) -> tuple[str, int] | None:
    """The next line and its end, if it has more parameters. People also leave a comma before the data."""
    while comment := _COMMENT.match(text, position):
        position = comment.end()
    end = text.find("\n", position) + 1 or len(text)
    line, keyword = text[position:end].strip(), keyword_of(fields(header[:200])[0])
    first = word(line.split(",")[0])
    flags = [flag for flag in MESH.get(keyword, "").split() if flag in ("generate", "internal", "unsorted")]
    more = not line.startswith("*") and ("=" in first or in_full(first, flags, 3) in flags)
    return (line, end) if more else None


def _card(header: str, where: str) -> Card:
    written, *options = fields(header)
    keyword = keyword_of(written)
    known = (MESH | NOTED).get(keyword, "").split()
    pairs = (option.partition("=") for option in options if option)
    card = Card(keyword, {in_full(key, known): x.strip() for key, _, x in pairs}, f"*{written.upper()} at {where}")
    for key in (key for key in card.options if keyword in MESH and key not in known):
        raise InputError(
            f"{card.title} has the parameter {key.upper()}, which is unknown and could change the mesh. "
            "Correct it, or export the mesh without it."
        )
    return card


def _find(name: str, *folders: Path) -> Path | None:
    """In the job's folder, as CalculiX looks; then beside the including file. Windows does not mind the case."""
    absolute = Path(name).is_absolute() or name[1:2] == ":"
    for path in (folder / each for each in [name, *[Path(name).name] * absolute] for folder in folders):
        with suppress(OSError, ValueError):  # a name that no file can have
            if path.is_file():
                return path
            alike = [other for other in path.parent.glob("*") if other.name.lower() == path.name.lower()]
            if len(alike) == 1:
                return alike[0]
    return None
