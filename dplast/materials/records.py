"""What the columns of a flow curve's or a tensile test's file mean."""

from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from dplast.errors import InputError, check_number
from dplast.fem import parallel
from dplast.tables.headings import Heading
from dplast.tables.lists import table_columns
from dplast.tables.read import Table, Wanted, agree, read_table

# Plastic strains at which a flow curve may end without a word, and the largest that is not taken for per cent.
_SHORTEST, _LONGEST, _ABSURD = 0.01, 2, 10
_STRAINS = ("strain", "elongation")
_UNITS = "Pass units=('%', None) if it is in per cent, or units=('1', None) if it is a fraction."


class Record(NamedTuple):
    """Engineering strain and stress. ``source`` says where they come from."""

    strain: np.ndarray
    stress: np.ndarray
    source: str = ""


def _plastic_strain(heading: Heading) -> int | None:
    if heading.quantity not in _STRAINS:
        return None
    return 0 if "plastic" in heading.qualifiers else 2 if heading.qualifiers & {"true", "engineering"} else 1


def _flow_stress(heading: Heading) -> int | None:
    if heading.quantity != "stress":
        return None
    return 0 if heading.qualifiers & {"true", "flow"} else 1 if not heading.qualifiers else 2


def _measure(heading: Heading) -> int:
    return 0 if "engineering" in heading.qualifiers else 2 if "true" in heading.qualifiers else 1


def _stretch(by_length: bool, heading: Heading) -> int | None:
    """An extensometer is better than the crosshead, which also moves with the machine and the grips."""
    if "plastic" in heading.qualifiers or heading.quantity not in (*_STRAINS, "extension"):
        return None
    if _is_extension(heading, by_length):
        source = 0 if "gauge" in heading.qualifiers else 2 if "crosshead" in heading.qualifiers else 1
        return source + 10 * (not by_length)
    return _measure(heading) + 3 * ("crosshead" in heading.qualifiers) + 10 * by_length


def _load(by_area: bool, heading: Heading) -> int | None:
    if heading.quantity == "force":
        return 10 * (not by_area)
    return _measure(heading) + 10 * by_area if heading.quantity == "stress" else None


def _kind(heading: Heading) -> str | None:
    """The unit tells, if the name does not."""
    return heading.quantity or (heading.unit and heading.unit.quantity)


def _is_extension(heading: Heading, by_length: bool) -> bool:
    return _kind(heading) == "extension" or (by_length and _kind(heading) in (None, "elongation"))


def _check_unit(table: Table, heading: Heading) -> None:
    if heading.doubtful:
        raise table.refusal(
            f"the unit of {heading.text or 'its columns'!r} is in doubt. Give it with units=(first, second), as in "
            "units=('%', None) or units=(None, 'kN'); '1' is a fraction."
        )


def _warn(message: str) -> None:
    parallel.warn(parallel.world(), message)


def read_flow_curve(path: str | PathLike[str], **options: Any) -> tuple[Table, np.ndarray, np.ndarray]:
    """Plastic strain and stress."""
    table = read_table(path, Wanted("strain", _plastic_strain, _flow_stress), **options)
    first, second = table.headings
    for heading, allowed in ((first, _STRAINS), (second, ("stress",))):
        if _kind(heading) not in (None, *allowed):
            raise table.refusal(
                f"a flow curve needs plastic strain and stress, but a column is headed {heading.text!r}. Pick others "
                "with columns=. For a machine's record, use from_tensile_test."
            )
    _check_unit(table, first)
    strain = first.scale * table.columns[0]
    ends = f"its plastic strain ends at {strain[-1]:g}."
    if first.scale == 1 and not options.get("units") and strain[-1] > _LONGEST:
        # A last row that is far out is a common way to extend a curve.
        if first.unit is None and strain[-1] > _ABSURD and strain[-2:].min() > _LONGEST:
            raise table.refusal(f"{ends} {_UNITS}")
        _warn(f"In '{path}', {ends} {_UNITS}")
    if first.scale != 1 and not options.get("units") and 0 < strain[-1] < _SHORTEST:
        _warn(f"In '{path}', with the unit of {first.text!r}, {ends} {_UNITS}")
    return table, strain, table.columns[1]


def read_record(record: Any, area: float | None, gauge_length: float | None, **options: Any) -> Record:
    """From a path, or from a pair of arrays."""
    for name, value in (("area", area), ("gauge_length", gauge_length)):
        if value is not None:
            check_number(name, value, above=0)
    if isinstance(record, str | PathLike):
        wanted = Wanted("strain", partial(_stretch, bool(gauge_length)), partial(_load, bool(area)))
        return _from_table(read_table(record, wanted, **options), area, gauge_length, bool(options.get("columns")))
    if not hasattr(record, "__len__") or len(record) != 2:
        raise InputError("from_tensile_test needs the path of a file, or a pair of arrays (strain, stress).")
    strain, stress = map(np.array, table_columns("The tensile test", strain=record[0], stress=record[1]))
    return Record(_over_gauge(strain, gauge_length) if gauge_length else strain, stress / (area or 1))


def _over_gauge(extension: np.ndarray, gauge_length: float) -> np.ndarray:
    """A crosshead's position starts anywhere."""
    return (extension - extension[0]) / gauge_length


def _check_kinds(table: Table, area: float | None, gauge_length: float | None) -> None:
    first, second = table.headings
    needs = "from_tensile_test needs engineering strain and stress, or extension and force"
    for heading, allowed in ((first, (*_STRAINS, "extension")), (second, ("stress", "force"))):
        if _kind(heading) not in (None, *allowed) or "plastic" in heading.qualifiers:
            raise table.refusal(
                f"{needs}, but a column is headed {heading.text!r}. Pick others with columns=. For a finished flow "
                "curve, use from_csv."
            )
    is_extension = _is_extension(first, bool(gauge_length))
    is_force = _kind(second) == "force" or bool(area and not _kind(second))
    arguments = ((first, "gauge_length=", is_extension, gauge_length), (second, "area=", is_force, area))
    if missing := [(heading.text, name) for heading, name, needed, given in arguments if needed and not given]:
        texts, names = zip(*missing, strict=True)
        raise table.refusal(f"{needs}. For {' and '.join(map(repr, texts))}, pass {' and '.join(names)}.")
    for heading, name, needed, given in arguments:
        if given and not needed:
            raise table.refusal(
                f"{heading.text!r} is a {_kind(heading)} already. Leave {name} out, pick another with columns=, or "
                "correct its unit with units=."
            )
    for heading in [first] * (not is_extension) + [second] * is_force:
        _check_unit(table, heading)


@np.errstate(all="ignore")
def _from_table(table: Table, area: float | None, gauge_length: float | None, picked: bool) -> Record:
    _check_kinds(table, area, gauge_length)
    (first, second), (stretch, load) = table.headings, table.columns
    strain = _over_gauge(stretch, gauge_length) if gauge_length else first.scale * stretch
    if "true" in first.qualifiers and not gauge_length:
        strain = np.expm1(strain)
    stress = second.scale * load / area if area else load
    if "true" in second.qualifiers and not area:
        stress = stress / (1 + strain)
    if not np.isfinite([strain, stress]).all():
        raise table.refusal(f"its strain runs from {stretch.min():g} to {stretch.max():g}. {_UNITS}")
    if gauge_length and not picked and "gauge" not in first.qualifiers:
        _compare_with_own_strain(table, strain)
    names = [repr(heading.text) if heading.text else "a column without a heading" for heading in table.headings]
    return Record(strain, stress, f"{names[0]} and {names[1]}, from {table.block.place}")


def _compare_with_own_strain(table: Table, strain: np.ndarray) -> None:
    """Instron's "Extension" is the crosshead's, and its strain the extensometer's."""
    block = table.block
    own = {i: each for i, each in block.headings.items() if each.quantity == "strain" and i in block.numeric}
    for index, heading in own.items():
        try:
            [values] = heading.scale * block.values([index], None)
        except InputError:
            continue
        if agree(strain, values - values[0]):
            return
    if own:
        _warn(
            f"In '{table.path}', {table.headings[0].text!r} over gauge_length is not the file's own "
            f"{heading.text!r}. If that is an extensometer's, leave gauge_length out; or confirm with columns=."
        )
