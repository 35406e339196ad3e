"""A run's output folder: whose it is, and what goes in it."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from dplast import __version__, parallel
from dplast.errors import InputError
from dplast.output import archive
from dplast.output.history import History, csv_text
from dplast.output.snapshot import Snapshot

RECORD, HISTORY, CHECKPOINT, SERIES = "run.json", "history.csv", "checkpoint.npz", "fields.pvd"
_FIGURES = ("load_displacement", "concentration", "von_mises", "plastic_zone")  # the plate's, stale in a new run
# The checkpoint is first, so that it never outlives the files that it counts as done.
_OWN = (CHECKPOINT, HISTORY, SERIES, "fields/step*.vtu", "snapshots/step*.npz", *(f"figures/{n}.png" for n in _FIGURES))


class Folder:
    def __init__(self, path: Path, comm: parallel.Comm) -> None:
        self.path, self.comm = path, comm

    def _on_root(self, task: Callable[[], Any]) -> Any:
        return parallel.on_root(self.comm, task)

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
                version = record["version"]
            except (ValueError, TypeError, KeyError) as error:
                raise InputError(f"'{file}' is damaged, or is not dplast's. {REMEDY}") from error
            archive.check_version(file, version)
            return record

        return self._on_root(read)

    def clear(self) -> None:
        """Remove what a run writes, and nothing else."""

        def remove() -> None:
            self.path.mkdir(parents=True, exist_ok=True)
            for pattern in _OWN:
                for file in self.path.glob(pattern):
                    file.unlink()

        self._on_root(remove)

    def write_record(self, description: Mapping[str, Any], status: str) -> None:
        text = json.dumps({"version": archive.VERSION, "dplast": __version__, "status": status, **description})
        self._on_root(lambda: archive.write_atomically(self.path / RECORD, text.encode()))

    def write_history(self, history: History) -> None:
        rows = [list(history), *(history._row(index).values() for index in range(history._count))]
        self._on_root(lambda: archive.write_atomically(self.path / HISTORY, csv_text(rows).encode()))

    def append_history(self, history: History) -> None:
        if history._count == 1:
            self.write_history(history)
            return

        def append() -> None:
            with (self.path / HISTORY).open("ab") as file:
                file.write(csv_text([history._row(-1).values()]).encode())

        self._on_root(append)

    def _snapshot_file(self, step: int) -> Path:
        return self.path / "snapshots" / f"step{step}.npz"

    def write_snapshot(self, step: int, snapshot: Snapshot) -> None:
        def write() -> None:
            self._snapshot_file(step).parent.mkdir(exist_ok=True)
            meta = {"time": snapshot.time, "nodal": list(snapshot.nodal), "cellwise": list(snapshot.cellwise)}
            arrays = {"points": snapshot.points, "cells": snapshot.cells, **snapshot.nodal, **snapshot.cellwise}
            archive.save(self._snapshot_file(step), "snapshot", meta, arrays)

        self._on_root(write)

    def read_snapshot(self, step: int) -> Snapshot | None:
        file = self._snapshot_file(step)
        return self._on_root(lambda: read_snapshot(file) if file.exists() else None)


def read_snapshot(file: Path) -> Snapshot:
    meta, arrays = archive.load(file, "snapshot")
    nodal, cellwise = ({name: arrays[name] for name in meta[kind]} for kind in ("nodal", "cellwise"))
    return Snapshot(meta["time"], arrays["points"], arrays["cells"], nodal, cellwise)


REMEDY = "Choose another folder, or replace its results with overwrite=True (--overwrite)."
