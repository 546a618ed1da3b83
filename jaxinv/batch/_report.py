"""The table of a batch's jobs."""

import collections
from collections.abc import Mapping, Sequence, Set
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jaxinv.report.page import Page, _cell

_FIXED = ("job", "status", "resumed", "command", "input", "seconds", "warnings", "message")


class _BatchPage(Page):
    def jobs(self, columns: Sequence[str], rows: Sequence[Mapping[str, Any]], reports: Set[str]) -> None:
        """A table whose first column links to each job's own report."""
        lines = ["<tr>" + "".join(f"<th>{escape(name.replace('_', ' '))}</th>" for name in columns) + "</tr>"]
        for row in rows:
            cells = [_cell(row.get(name)) for name in columns]
            if row["job"] in reports:
                cells[0] = f'<a href="./{quote(row["job"])}/report.html">{cells[0]}</a>'
            lines.append("<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>")
        self._parts.append(f"<table>{''.join(lines)}</table>")


def write(
    path: Path, totals: Mapping[str, int], rows: Sequence[Mapping[str, Any]], reports: Set[str]
) -> None:
    """Failures first, then a table for each command. `reports` names the jobs that have a report."""
    failed = [row for row in rows if row["status"] == "failed"]
    page = _BatchPage("Batch", [f"{len(failed)} of {len(rows)} jobs failed."] if failed else [])
    page.facts(
        {"Jobs": totals["jobs"], "Run now": totals["done"], "Kept from an earlier run": totals["kept"]}
    )
    if failed:
        page.heading("Failed")
        page.jobs(("job", "command", "input", "message"), failed, reports)
    groups = collections.defaultdict(list)
    for row in rows:
        if row["status"] != "failed":
            groups[row["command"]].append(row)
    for command, group in groups.items():
        figures = list(dict.fromkeys(key for row in group for key in row if key not in _FIXED))
        notes = ("warnings", "message") if any(row["warnings"] for row in group) else ()
        page.heading(f"jaxinv {command}")
        page.jobs(("job", "input", *figures[:6], "seconds", *notes), group, reports)
    page.text("jobs.csv holds every column. Each job's folder holds its outputs, and its log in job.json.")
    page.write(path)
