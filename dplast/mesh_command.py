"""What ``dplast mesh`` does once its flags are parsed."""

from argparse import Namespace
from pathlib import Path

from dplast import plot
from dplast.errors import InputError
from dplast.mesh.picture import Picture, panels
from dplast.mesh.read import read_mesh
from dplast.tables.text import folded

_PER_PAGE, _PAGES = 23, 5


def run(flags: Namespace) -> None:
    given = {name: getattr(flags, name) for name in ("size", "max_cells", "instances", "facets")}
    domain = read_mesh(flags.file, **{name: value for name, value in given.items() if value is not None})

    def say(text: str) -> None:
        if domain.comm.rank == 0:
            print(text, flush=True)

    say(domain.describe())
    shown = panels(domain)
    if not any(panel.kind == "boundary" for panel in shown):
        say("It has no boundaries. Name them by position: read_mesh(path, boundaries={'left': lambda x, y: x < 1e-9}).")
    if flags.no_plots:
        return
    if flags.names:
        words = [
            {*map(folded, panel.names), *map(str, panel.where if panel.kind != "points" else ())} for panel in shown
        ]
        if unknown := [name for name in flags.names if not any(folded(name) in own for own in words)]:
            raise InputError(f"The mesh has no part {unknown[0]!r}. Give --names some of those listed above.")
        shown = [panel for panel, own in zip(shown, words, strict=True) if own & set(map(folded, flags.names))]
    out = flags.out or Path("results", "mesh", f"{flags.file.stem}.png")
    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--out must name a .png, .pdf or .svg file, not '{out}'.")
    picture = Picture(domain)
    for page, first in enumerate(range(0, min(len(shown), _PER_PAGE * _PAGES) or 1, _PER_PAGE), 1):
        path = out.with_stem(f"{out.stem}-{page}") if page > 1 else out
        plot.save(picture.figure(shown[first : first + _PER_PAGE], flags.file.name), path, dpi=120)
        say(f"Wrote {path}")
    if len(shown) > _PER_PAGE * _PAGES:
        say(f"Only the first {_PER_PAGE * _PAGES} of {len(shown):,} parts are drawn. Choose others with --names.")
