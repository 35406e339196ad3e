"""What a column's heading says, in English, German or French: its quantity and its unit."""

import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    """``scale`` turns a strain into a fraction, and a force into newtons. Other quantities keep their units."""

    quantity: str
    scale: float = 1.0


_POUND, _KILOGRAM = 4.4482216152605, 9.80665  # in newtons
_LENGTHS = {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "in": 0.0254, "inch": 0.0254, "uin": 2.54e-8}
_FORCES = {"n": 1, "newton": 1, "newtons": 1, "cn": 1e-2, "dan": 10, "kn": 1e3, "kip": 1e3 * _POUND}
_FORCES |= dict.fromkeys(("lbf", "lb", "lbs"), _POUND) | dict.fromkeys(("kgf", "kg", "kp"), _KILOGRAM)
_STRAINS = {
    r"%|pct|per ?cent|prozent|pour ?cent": 1e-2,
    r"\N{PER MILLE SIGN}|(pro|per|pour) ?mille?|(milli|m)[ -]?(strains?|\N{GREEK SMALL LETTER EPSILON})": 1e-3,
    r"micro|ue|ppm|(micro|u)[ -]?(strains?|def|eps|\N{GREEK SMALL LETTER EPSILON})": 1e-6,
    r"-+|/|1|fraction|ratio|none|unitless|dimensionless": 1.0,
}
_OTHER_UNITS = {"stress": r"[kmg]?pa|[km]?n/(mm|m)\^?2|[pk]si", "time": r"m?s|secs?|seconds?|min|h"}

_QUANTITIES = {
    "time": r"time|\w*zeit|temps",
    "strain": r"\w*strain|\w*dehnung|\N{GREEK SMALL LETTER EPSILON}\w{0,2}|eps|epsilon|peeq|kappa|umformgrad",
    "stress": r"stress|\w*spannung|contrainte|\N{GREEK SMALL LETTER SIGMA}\w?|sigma",
    "force": r"force|load|\w*kraft|last|charge|effort",
    "elongation": r"elongation|allongement|deformation|deform",  # a strain, unless it has a unit of length
    "extension": r"extension|\w*verlangerung|langenanderung|\w*weg|travel",
}
# Words that also name a quantity, if no other word does.
_SOURCES = {
    "gauge": r"ext|extenso\w*|\w*aufnehmer|feindehn\w*|messlange\w*",
    "crosshead": r"crosshead|stroke|actuator|position|displacement|disp|deplacement|course|travers\w*|kolben\w*",
}
_QUALIFIERS = _SOURCES | {
    "true": r"true|wahre?|vraie?|log|logarithmic|logarithmique|logarithmische|hencky|cauchy|rationnelle|umformgrad",
    "engineering": r"engineering|eng|nominale?|technische|conventionnelle|nenn\w+",
    "plastic": r"plastic|plastische|plastique|pl|peeq|kappa|\N{GREEK SMALL LETTER EPSILON}pl?",
    "flow": r"flow|yield|fliess\w*|ecoulement",
}
_FILLERS = r"tensile|axial|standard|total|test|elapsed|equivalent|eq|effective|in|en|de|d"
# A column with one of these is not the measurement itself.
_DERIVED = (
    r"rate|speed|velocity|vitesse|\w*geschwindigkeit|max\w*|peak|at|over|break|ultimate|bruch\w*|rupture|hochst\w*|"
    r"vor\w+|command|setpoint|soll\w*|consigne|error|modulus|energy|elastic"
)
_SIDEWAYS = r"trans|transvers\w*|lateral|radial|diametral|width|quer\w*|breite\w*"
# These name a quantity only with its unit.
_SYMBOLS = {
    "strain": "e?",
    "stress": "[rs]?",
    "force": "[fp]?",
    "extension": "(d|\N{GREEK SMALL LETTER DELTA})?[lsux]?",
}
_BRACKETS = re.compile(r"[(\[{<]([^()\[\]{}<>]*)[)\]}>]")
_FACTOR = re.compile(
    r"10\s*(\^|\*\*|-\d)|\d\s*e[-+]?\d|\be[-+]\d|[x\N{MULTIPLICATION SIGN}*/]\s*\d+0|\b(micro|milli)\b"
)
_AMOUNT = re.compile(r"\d[\d.,]*\s*%")
_LONGEST = 200  # characters of a heading that are read


class Heading(NamedTuple):
    text: str = ""
    quantity: str | None = None
    qualifiers: frozenset[str] = frozenset()
    plain: bool = False  # whether it has no word beyond those that are known
    unit: Unit | None = None
    doubtful: bool = False  # whether it seems to have a unit or a factor that is not understood

    @property
    def scale(self) -> float:
        return self.unit.scale if self.unit else 1.0

    def in_unit(self, unit: Unit) -> "Heading":
        return self._replace(quantity=unit.quantity, unit=unit, doubtful=False)


def _simple(text: str) -> str:
    """In lower case, and without accents."""
    text = unicodedata.normalize("NFKD", text).casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    return "".join(letter for letter in text if not unicodedata.combining(letter))


def unit_of(text: str) -> Unit | None:
    """If the text is a unit and nothing else."""
    text = text.strip("()[]{}<> .")
    if text in ("mN", "MN"):
        return Unit("force", 1e-3 if text == "mN" else 1e6)
    word = re.sub(r"\s*/\s*", "/", _simple(text))
    top, _, bottom = word.partition("/")
    if top in _LENGTHS and (bottom in _LENGTHS or top == word):
        return Unit("strain", _LENGTHS[top] / _LENGTHS[bottom]) if bottom else Unit("extension")
    if word in _FORCES:
        return Unit("force", _FORCES[word])
    found = [Unit("strain", scale) for pattern, scale in _STRAINS.items() if re.fullmatch(pattern, word)]
    found += [Unit(quantity) for quantity, pattern in _OTHER_UNITS.items() if re.fullmatch(pattern, word)]
    return found[0] if found else None


def is_qualifier(text: str) -> bool:
    return any(re.fullmatch(pattern, _simple(text)) for pattern in _QUALIFIERS.values())


def _unit_in_name(name: str) -> tuple[Unit | None, str]:
    """As in "Force kN", "stress/Pa" or "% strain", with the rest of the name. A time has no need of its unit."""
    name = re.sub(r"\s*/\s*| per (?!cent|mil)", "/", re.sub("([%\N{PER MILLE SIGN}])", r" \1 ", name))
    words = name.replace(",", " ").split()
    before, _, after = name.partition("/")
    readings = [
        ("/".join(words[-2:]), words[:-2]),  # as in strain_mm_mm
        ("".join(words[-2:]), words[:-2]),  # as in "Force k N"
        (" ".join(words[-2:]), words[:-2] or words[-1:]),
        ("".join(words[-1:]), words[:-1] or words),
        (after, [before]),
    ]
    for text, rest in readings:
        unit = unit_of(text)
        if unit and unit.quantity != "time" and text not in ("1", "ratio") and (rest != words or unit.scale != 1):
            return unit, " ".join(rest)
    unit = unit_of(words[0]) if words else None
    return (unit, " ".join(words[1:])) if unit and unit.quantity == "strain" and unit.scale != 1 else (None, name)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", _simple(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text)))


def _any_is(pattern: str, words: list[str]) -> bool:
    return any(re.fullmatch(pattern, word) for word in words)


def _matching(patterns: dict[str, str], words: list[str]) -> list[str]:
    return [key for key, pattern in patterns.items() if _any_is(pattern, words)]


def _all_known(words: list[str]) -> bool:
    known = "|".join([*_QUANTITIES.values(), *_QUALIFIERS.values(), _FILLERS])
    return all(re.fullmatch(known, word) for word in words)


def _quantity(name: list[str], remarks: list[str], unit: Unit | None) -> str | None:
    """The unit has the last word: Zwick's machines give a "Dehnung" in mm, and a "Standardkraft" in MPa."""
    if _any_is(f"{_DERIVED}|{_SIDEWAYS}", name) or _any_is(_SIDEWAYS, remarks):
        return None
    named = _matching(_QUANTITIES, name) or ["extension"] * bool(_matching(_SOURCES, name))
    symbol = "".join(word for word in name if not (is_qualifier(word) or word in ("in", "en")))
    if unit is None or unit.quantity == "time":
        return named[0] if named else "strain" if symbol == "e" and len(name) > 1 else None
    return unit.quantity if named not in ([], ["time"]) or re.fullmatch(_SYMBOLS[unit.quantity], symbol) else None


def read_heading(text: str) -> Heading:
    """A number with a per cent sign, as in "0.2 % proof", is not a unit."""
    whole, text = text, text[:_LONGEST].replace("_", " ")
    remarks, name = _BRACKETS.findall(text), _BRACKETS.sub(" ", text).strip()
    ends_in_amount = any(re.search(_AMOUNT.pattern + "$", piece.strip()) for piece in (name, *remarks))
    name, *remarks = (_AMOUNT.sub(" ", piece) for piece in (name, *remarks))
    units, unread = [], []
    for remark in remarks:
        unit, rest = (unit_of(remark), "") if unit_of(remark) else _unit_in_name(remark)
        units += [unit] * (unit is not None and (remark.strip() != "1" or len(remarks) == 1))
        unread.append(rest)
    unit, rest = _unit_in_name(name)
    if unit and (not units or unit.quantity == units[0].quantity):  # type: ignore[union-attr]
        units.append(unit)
        name = rest
    unit = units[0] if units else None
    words, others = _words(name), _words(" ".join(unread))
    quantity = _quantity(words, others, unit)

    left = _simple(" ".join([name, *unread]))
    doubtful = len(set(units)) > 1 or bool(_FACTOR.search(left))
    if unit is None:
        doubtful |= ends_in_amount or bool(re.search("[/%]", left))
        # Nothing in a force's values shows a wrong unit, so any unknown word might be one.
        doubtful |= quantity == "force" and not _all_known(words + others)
    qualifiers = {*_matching(_QUALIFIERS, words + others)}
    if "extension" in others:  # Instron's word for a strain that comes from the crosshead
        qualifiers.add("crosshead")
    plain = _all_known(words) and not re.search(r"\d", name)
    return Heading(whole, quantity, frozenset(qualifiers), plain, unit, doubtful)
