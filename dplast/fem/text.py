"""How descriptions and results print at a prompt."""

import inspect
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr

_LONGEST = 8  # a list with more entries shows only its ends


def shown(value: Any) -> str:
    """As it would be typed. A function shows its arguments, and a dataclass leaves out its default values."""
    if isinstance(value, fd.Function):
        return f"<the Function {value.name()}>"
    if isinstance(value, Expr):
        return "<an expression>"
    if is_dataclass(value) and not isinstance(value, type):
        return of_dataclass(value)
    if inspect.isfunction(value):
        return f"<a function of {', '.join(inspect.signature(value).parameters)}>"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {shown(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        entries = [*map(shown, value)] if len(value) <= _LONGEST else [shown(value[0]), "...", shown(value[-1])]
        return f"[{', '.join(entries)}]"
    return f"{value:g}" if isinstance(value, Real) and not isinstance(value, bool) else repr(value)


def of_dataclass(value: Any) -> str:
    parts = []
    for field in (each for each in fields(value) if each.repr):
        text = shown(getattr(value, field.name))
        if field.default is MISSING:
            parts.append(text)
        elif text != shown(field.default):
            parts.append(f"{field.name}={text}")
    return f"{type(value).__name__}({', '.join(parts)})"


def outline(title: str, **entries: Any) -> str:
    """A line for each entry that is not None or empty, and for each member of a list."""
    lines = [title]
    for name, value in entries.items():
        members = value if isinstance(value, list | tuple) else [] if value is None else [value]
        lines += [f"  {name}: {shown(member)}".replace("\n", "\n  ") for member in members]
    return "\n".join(lines)
