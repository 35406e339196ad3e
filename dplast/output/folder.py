"""A run's output folder: whose it is, and what goes in it."""

import json
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from dplast import __version__
from dplast.errors import InputError
from dplast.fem import parallel
from dplast.output import archive
from dplast.output.checkpoint import PIECE
from dplast.output.history import History, as_text, csv_text
from dplast.output.snapshot import Snapshot

RECORD, HISTORY, CHECKPOINT, SERIES = "run.json", "history.csv", "checkpoint.npz", "fields.pvd"
REMEDY = "Choose another folder, or replace its results with overwrite=True (--overwrite)."
_SNAPSHOT = "snapshots/step{}.npz"
# The checkpoint is first, so that it never outlives the files that it counts as done.
_OWN = (CHECKPOINT, HISTORY, SERIES, "fields/step*.vtu", "fields/step*.pvtu", PIECE.format("*"), _SNAPSHOT.format("*"))


class Folder:
    def __init__(self, path: Path, comm: parallel.Comm) -> None:
        self.path, self._on_root = path, partial(parallel.on_root, comm)

    def has(self, name: str) -> bool:
        return bool(self._on_root((self.path / name).exists))

    def record(self) -> dict[str, Any] | None:
        """The description of the run that is here, if there is one."""

        def read() -> dict[str, Any] | None:
            file = self.path / RECORD
            if not file.exists():
                if found := [name for name in _OWN if any(self.path.glob(name))]:
                    raise InputError(f"'{self.path}' already holds {', '.join(found)} of unknown origin. {REMEDY}")
                return None
            try:
                record = dict(json.loads(file.read_bytes()))
                return archive.current(file, record)
            except (ValueError, TypeError, KeyError) as error:
                raise InputError(f"'{file}' is damaged, or is not dplast's. {REMEDY}") from error

        return self._on_root(read)

    def clear(self) -> None:
        """Remove what a run writes, and nothing else."""

        def remove() -> None:
            for pattern in _OWN:
                for file in self.path.glob(pattern):
                    file.unlink()

        self._on_root(remove)

    def write_record(self, description: Mapping[str, Any], status: str) -> None:
        text = json.dumps({"version": archive.VERSION, "dplast": __version__, "status": status, **description})
        self._on_root(lambda: archive.write_atomically(self.path / RECORD, text.encode()))

    def write_history(self, history: History) -> None:
        rows = [map(as_text, history), *zip(*(column.tolist() for column in history.values()), strict=True)]
        self._on_root(lambda: archive.write_atomically(self.path / HISTORY, csv_text(rows).encode()))

    def append_history(self, values: Iterable[float]) -> None:
        def append() -> None:
            with (self.path / HISTORY).open("ab") as file:
                file.write(csv_text([values]).encode())

        self._on_root(append)

    def write_snapshot(self, step: int, snapshot: Snapshot) -> None:
        meta = {"time": snapshot.time, "nodal": list(snapshot.nodal), "cellwise": list(snapshot.cellwise)}
        arrays = {"points": snapshot.points, "cells": snapshot.cells, **snapshot.nodal, **snapshot.cellwise}
        self._on_root(lambda: archive.save(self.path / _SNAPSHOT.format(step), "snapshot", meta, arrays))

    def read_snapshot(self, step: int) -> Snapshot | None:
        if not self.has(name := _SNAPSHOT.format(step)):
            return None
        meta, arrays = self._on_root(lambda: archive.load(self.path / name, "snapshot"))
        nodal, cellwise = ({name: arrays[name] for name in meta[kind]} for kind in ("nodal", "cellwise"))
        return Snapshot(meta["time"], arrays["points"], arrays["cells"], nodal, cellwise)
