"""A self-contained HTML page of facts, tables and figures. All text is escaped."""

import base64
import io
import numbers
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from jaxinv.core.errors import recorded
from jaxinv.core.files import replacing
from jaxinv.core.types import PathLike

WIDTH, DPI = 11.0, 100  # of every figure: inches, and pixels to an inch
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1c2430;max-width:1100px;margin:2em auto;padding:0 1em}
h1{font-size:1.6em}h2{font-size:1.2em;margin-top:1.8em;border-bottom:1px solid #d5dae1}
table{border-collapse:collapse;margin:.8em 0;font-variant-numeric:tabular-nums}
th,td{text-align:left;padding:.2em 1.2em .2em 0;border-bottom:1px solid #e8ebef;vertical-align:top}
figure{margin:1em 0}img{max-width:100%}figcaption{color:#566070}
.warning{background:#fff4d6;border-left:4px solid #d99a00;padding:.5em .8em}
"""


def _png(canvas: Figure) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context({"agg.path.chunksize": 10_000}):
        if canvas.get_layout_engine() is None:  # its margins are settled, so one drawing is enough
            canvas.savefig(buffer, format="png", dpi=DPI, pil_kwargs={"compress_level": 2})
        else:
            canvas.savefig(buffer, format="png", dpi=DPI, bbox_inches="tight")
    return buffer.getvalue()


class _Figure(Figure):
    _repr_png_ = _png  # so that a notebook shows it even if pyplot was never imported


def figure(rows: int = 1, columns: int = 1, *, height: float = 4.0, **options: Any) -> tuple[Figure, Any]:
    """A figure as wide as the page, `height` inches to a row, and its axes. It needs no display."""
    canvas = _Figure(figsize=(WIDTH, height * rows), layout="constrained")
    return canvas, canvas.subplots(rows, columns, **options)


def fixed_figure(height: float) -> Figure:
    """An empty figure as wide as the page and `height` inches high, whose axes stay where they are put.

    It is drawn several times faster than one from `figure`, but its maker must leave room for the labels.
    """
    return _Figure(figsize=(WIDTH, height), layout="none")  # type: ignore[arg-type]


def label(text: str) -> str:
    """Users' text, made safe for a plot: matplotlib would read dollar signs as formulas."""
    return text.replace("$", r"\$")


class Link(NamedTuple):
    """A cell of a table that leads to another page."""

    text: str
    address: str


class Page:
    """Collects the parts of a report in order. It opens with `warnings`, after those of the running command."""

    def __init__(self, title: str, warnings: Iterable[str] = ()) -> None:
        self._title = escape(title)
        messages = dict.fromkeys([*recorded(), *warnings])
        self._parts = [f'<p class="warning">{escape(message)}</p>' for message in messages]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def facts(self, facts: Mapping[str, Any]) -> None:
        """A table of names and values."""
        rows = (f"<tr><th>{escape(name)}</th><td>{_cell(value)}</td></tr>" for name, value in facts.items())
        self._parts.append(f"<table>{''.join(rows)}</table>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        head = "".join(f"<th>{escape(name)}</th>" for name in header)
        body = "".join("<tr>" + "".join(f"<td>{_cell(item)}</td>" for item in row) + "</tr>" for row in rows)
        self._parts.append(f"<table><tr>{head}</tr>{body}</table>")

    def figure(self, canvas: Figure, caption: str) -> None:
        source = "data:image/png;base64," + base64.b64encode(_png(canvas)).decode()
        text = escape(caption)
        self._parts.append(
            f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'
        )

    def write(self, path: PathLike) -> None:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style>"
        )
        body = "\n".join([f"<h1>{self._title}</h1>", *self._parts])
        html = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
        with replacing(path) as partial:
            partial.write_text(html, encoding="utf-8", errors="replace")


def _cell(value: Any) -> str:
    if isinstance(value, Link):
        return f'<a href="{escape(value.address)}">{escape(value.text)}</a>'
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return f"{value:.0f}" if 1e5 <= abs(float(value)) < 1e10 else f"{value:.5g}"
    return "" if value is None else escape(str(value))
