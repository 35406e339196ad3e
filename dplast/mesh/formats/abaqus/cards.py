"""The text of a deck as keywords with their data, with included files in their places."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from dplast.errors import InputError
from dplast.loads.tables import decode, read_bytes

_SET = "generate instance internal unsorted frequency"
# The keywords that make the mesh, with all the parameters that they may have. Case and blanks do not count.
_KEYWORDS = {
    "node": "input nset system",
    "element": "type elset input",
    "nset": f"nset elset input {_SET}",
    "elset": f"elset input {_SET}",
    "surface": "name type combine internal trim property maxratio nooffset nothick scalethick filletradius input",
    "part": "name",
    "assembly": "name",
    "instance": "name part",
    "include": "input",
    "endpart": "",
    "endassembly": "",
    "endinstance": "",
}
# Of these, only a few parameters matter.
_NOTED = {
    "userelement": "type nodes",
    "tie": "name cyclicsymmetry multistage fluidperiodic fluidcyclic",
    "rigidbody": "elset pinnset tienset nset",
    "displaybody": "instance",
}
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


def _word(text: str) -> str:
    return "".join(text.lower().split())


def in_full(text: str, known: list[str], least: int = 1) -> str:
    """A word may be cut short, so long as it can be only one of the known ones."""
    word = _word(text)
    matches = [other for other in known if other.startswith(word) and len(word) >= least]
    return matches[0] if len(matches) == 1 and word not in known else word


class Deck:
    """``missing`` lists the included files that are not there, each with the keyword before it."""

    def __init__(self, path: Path) -> None:
        self.cards, self.missing = [Card("", {}, "")], list[tuple[str, Card | None]]()
        self._job = path.parent
        self._read(path, ())

    def _read(self, path: Path, above: tuple[Path, ...]) -> None:
        if path.resolve() in above:
            raise InputError("its included files include each other.")
        text, line, position = decode(read_bytes(path)).rstrip("\x1a"), 1, 0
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
                if card.keyword in _KEYWORDS and ("input" in card.options or card.keyword == "include"):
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
        self.missing.append((name, last if waiting and last.keyword not in ("", "heading", *_KEYWORDS) else None))


def _continuation(text: str, position: int, header: str) -> tuple[str, int] | None:
    """The next line and its end, if it has more parameters. People also leave a comma before the data."""
    while comment := _COMMENT.match(text, position):
        position = comment.end()
    end = text.find("\n", position) + 1 or len(text)
    line, keyword = text[position:end].strip(), in_full(fields(header)[0], list(_KEYWORDS), 3)
    first = _word(line.split(",")[0])
    flags = [flag for flag in _KEYWORDS.get(keyword, "").split() if flag in ("generate", "internal", "unsorted")]
    more = not line.startswith("*") and ("=" in first or in_full(first, flags, 3) in flags)
    return (line, end) if more else None


def _card(header: str, where: str) -> Card:
    written, *options = fields(header)
    keyword = in_full(written, [*_KEYWORDS, "userelement", "rigidbody"], 3)
    known = (_KEYWORDS | _NOTED).get(keyword, "").split()
    pairs = (option.partition("=") for option in options if option)
    card = Card(keyword, {in_full(key, known): x.strip() for key, _, x in pairs}, f"*{written.upper()} at {where}")
    for key in (key for key in card.options if keyword in _KEYWORDS and key not in known):
        raise InputError(
            f"{card.title} has the parameter {key.upper()}, which is unknown and could change the mesh. "
            "Correct it, or export the mesh without it."
        )
    return card


def _find(name: str, *folders: Path) -> Path | None:
    """In the job's folder, as CalculiX looks; then beside the including file. Windows does not mind the case."""
    absolute = Path(name).is_absolute() or name[1:2] == ":"
    for path in (folder / each for each in [name, *[Path(name).name] * absolute] for folder in folders):
        if path.is_file():
            return path
        alike = [other for other in path.parent.glob("*") if other.name.lower() == path.name.lower()]
        if len(alike) == 1:
            return alike[0]
    return None
