"""Versioned files of arrays, written atomically.

An archive is a NumPy ``.npz`` file, which is a zip file and so has a checksum on every member.
Its member ``meta`` is JSON with the ``kind`` and the ``version`` of the format.
"""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dplast.errors import InputError
from dplast.fem.fingerprint import ANY

VERSION = 4


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Whenever the process dies, ``path`` holds either its old contents or all of the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    with partial.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def current(path: Path, meta: dict[str, Any]) -> dict[str, Any]:
    """The JSON of a checkpoint, a snapshot or a run's record, brought to today's format."""
    if meta["version"] not in range(1, VERSION + 1):
        raise InputError(f"'{path}' has format version {meta['version']}, later than {VERSION}. Upgrade dplast.")
    if "scales" in meta:  # format 1 sampled laws at concentrations alone
        meta["sizes"] = {"c": meta.pop("scales")[-1]}
    # Before format 4, a solid without transient transport, fracture or finite strain had no tolerance to record.
    steps = meta.get("problem", meta.get("run", {})).get("stepping")
    if meta["version"] < 4 and steps and steps[1] is None:
        steps[1] = ANY
    return meta


def save(path: Path, kind: str, meta: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    text = json.dumps({"kind": kind, "version": VERSION, **meta})
    with _replacing(path) as file:
        np.savez(file, meta=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def load(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with path.open("rb") as file, np.load(file) as members:
            arrays = dict(members)
        meta = json.loads(arrays.pop("meta").tobytes())
        if meta["kind"] != kind:
            raise ValueError(f"it holds a {meta['kind']}")
    except Exception as error:  # zipfile and NumPy raise many kinds on garbled bytes
        raise InputError(
            f"The {kind} '{path}' is damaged ({type(error).__name__}: {error}). "
            "Restore it from a copy, or start the run again."
        ) from error
    return current(path, meta), arrays


def write_atomically(path: Path, data: bytes) -> None:
    with _replacing(path) as file:
        file.write(data)
