"""The table of fields that solvers offer each other."""

from collections import UserDict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from dplast.errors import InputError
from dplast.fem.body import Body
from dplast.fem.cells import position
from dplast.fem.symbolic import RuntimeValue


@dataclass(frozen=True)
class Field:
    """A scalar at the nodes of the body's linear space or ``at_sites``, or a tensor at its quadrature points.

    A ``prescribed`` field reaches every solver under every coupling. A name with a space is for solvers, not for laws.
    """

    at_points: bool = False
    shape: tuple[int, ...] = ()
    at_sites: bool = False
    prescribed: bool = False
    law: Any = None  # what its readers need to know of it


class Inputs(UserDict):
    """One solver's view of the others' fields, and of the position. Looking a field up makes the solver depend on it.

    A ``live`` field comes as the solver's own copy, in ``functions``, which the coupling fills before each solve.
    Any other is zero, and is noted in ``unseen``. The coupling sets ``closed`` once the solver is built.
    """

    def __init__(self, body: Body, offered: Mapping[str, Field], live: Collection[str]) -> None:
        self._body, self.live = body, set(live)
        self._position = {axis: symbol for axis, symbol in position(body.mesh).items() if axis not in offered}
        self.data = dict(offered) | dict.fromkeys(self._position, Field())
        self.functions: dict[str, fd.Function] = {}
        self.unseen: list[Field] = []
        self.earlier: dict[str, np.ndarray] = {}  # the values at the start of the step, if the run chooses its steps
        self.closed = False
        self.alone = all(field.prescribed for field in offered.values())  # whether nothing else is solved for

    def __getitem__(self, name: str) -> Expr:
        if name in self._position:
            return self._position[name]
        field, body = self.data[name], self._body
        space = body.sites.space if field.at_sites else body.space
        if name not in self.live:
            self.unseen.append(field)
            return RuntimeValue(np.zeros(field.shape))
        if name not in self.functions:
            if self.closed:
                raise InputError(f"A solver first asks for {name!r} during the run. It must ask while it is built.")
            self.functions[name] = body.at_points(*field.shape) if field.at_points else fd.Function(space)
        return self.functions[name]

    def law(self, name: str) -> Any:
        """That of a field, without depending on it. None if there is no such field."""
        return self.data[name].law if name in self.data else None

    def add(self, offered: Mapping[str, Field]) -> None:
        """Fields that the parts of a composite solver offer each other. It fills their copies itself."""
        self.data.update(offered)
        self.live.update(offered)

    @contextmanager
    def part_way(self, share: float, but: Collection[str] = ()) -> Iterator[None]:
        """In this block the others' fields have their values at a share of the step, on a straight line in time."""
        final = {name: self.functions[name].dat.data_ro.copy() for name in self.earlier if name not in but}
        for name, values in final.items():
            self.functions[name].dat.data[:] = values + (1 - share) * (self.earlier[name] - values)
        try:
            yield
        finally:
            for name, values in final.items():
                self.functions[name].dat.data[:] = values

    def without(self, names: Collection[str]) -> "Inputs":
        """The same table, less these fields."""
        view = copy(self)
        view.data = {name: field for name, field in self.data.items() if name not in names}
        return view

    def at_nodes(self) -> "Inputs":
        """The same table, without the fields of the quadrature points."""
        return self.without([name for name, field in self.data.items() if field.at_points])
