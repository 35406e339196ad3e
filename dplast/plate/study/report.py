"""A self-contained HTML page, with its figures and data written beside it."""

import base64
import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD
from matplotlib.figure import Figure

from dplast.plate.console import on_root

_STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; color: #1d232a; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; }
h1 { line-height: 1.2; } h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccd; }
a { color: #0b5a96; } figure { margin: 1.8rem 0; } img { width: 100%; height: auto; }
figcaption, caption { font-size: .9rem; color: #445; text-align: left; } caption { padding-bottom: .4rem; }
.scroll { overflow-x: auto; margin: 1.8rem 0; }
table { border-collapse: collapse; font-size: .88rem; width: 100%; }
th, td { padding: .3rem .55rem; border-bottom: 1px solid #dde; text-align: left; vertical-align: top; }
th { border-bottom: 2px solid #99a; vertical-align: bottom; }
.number { text-align: right; font-variant-numeric: tabular-nums; } td.number, td.short { white-space: nowrap; }
.holds, .fails { font-weight: 600; white-space: nowrap; } .holds { color: #005a8c; } .fails { color: #a84300; }
"""
HOLDS, FAILS = "holds", "does not hold"


def _cell(value: Any) -> str:
    if isinstance(value, str):
        kind = {HOLDS: "holds", FAILS: "fails"}.get(value, "short" if len(value) < 25 else "text")
        return f'<td class="{kind}">{escape(value)}</td>'
    text = "not reached" if math.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return f'<td class="number">{text}</td>'


class Report:
    def __init__(self, folder: Path, dpi: int) -> None:
        self.folder, self.dpi = folder, dpi
        self._body: list[str] = []
        self._headings: list[str] = []
        self._figures = self._tables = 0

    def _write(self, name: str, data: bytes) -> None:
        file = self.folder / name
        on_root(lambda: file.parent.mkdir(parents=True, exist_ok=True))
        on_root(lambda: file.write_bytes(data))

    def heading(self, text: str) -> None:
        self._headings.append(text)
        self._body.append(f'<h2 id="section{len(self._headings)}">{len(self._headings)}. {escape(text)}</h2>')

    def text(self, text: str) -> None:
        self._body.append(f"<p>{escape(text)}</p>")

    def data(self, name: str, rows: Iterable[Iterable[Any]]) -> str:
        """Write a CSV file, and return a link to it."""
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        self._write(f"data/{name}.csv", text.getvalue().encode())
        return f'<a href="data/{name}.csv">CSV</a>'

    def figure(self, name: str, figure: Figure, caption: str, records: Sequence[Mapping[str, Any]]) -> None:
        """Add a figure, with the values that it shows as records."""
        image = io.BytesIO()
        if COMM_WORLD.rank == 0:
            figure.savefig(image, format="png", dpi=self.dpi)
        self._write(f"figures/{name}.png", image.getvalue())
        link = self.data(name, [list(records[0]), *(record.values() for record in records)] if records else [])
        self._figures += 1
        source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
        self._body.append(
            f'<figure><img src="{source}" alt="{escape(caption)}">'
            f"<figcaption><b>Figure {self._figures}.</b> {escape(caption)} {link}</figcaption></figure>"
        )

    def table(self, name: str, caption: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        self._tables += 1
        link = self.data(name, [header, *rows])
        kinds = ["text" if isinstance(value, str) else "number" for value in rows[0]]
        head = "".join(f'<th class="{kind}">{escape(text)}</th>' for text, kind in zip(header, kinds, strict=True))
        body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in rows)
        self._body.append(
            f'<div class="scroll"><table><caption><b>Table {self._tables}.</b> {escape(caption)} {link}</caption>'
            f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
        )

    def save(self, title: str, introduction: Sequence[str]) -> None:
        contents = "".join(f'<li><a href="#section{n}">{escape(h)}</a></li>' for n, h in enumerate(self._headings, 1))
        page = (
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>"
            + "".join(f"<p>{escape(text)}</p>" for text in introduction)
            + f"<nav><ol>{contents}</ol></nav>\n"
            + "\n".join(self._body)
            + "</body></html>\n"
        )
        self._write("index.html", page.encode())
