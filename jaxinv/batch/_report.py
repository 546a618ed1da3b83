"""The table of a batch's jobs."""

import collections
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jaxinv.report.page import Link, Page

_FIXED = ("job", "status", "resumed", "command", "input", "seconds", "warnings", "message")


def write(
    path: Path, totals: Mapping[str, int], rows: Sequence[Mapping[str, Any]], reports: Set[str]
) -> None:
    """Failures first, then a table for each command. `reports` names the jobs that have a report."""
    failed = [row for row in rows if row["status"] == "failed"]
    page = Page("Batch", [f"{len(failed)} of {len(rows)} jobs failed."] if failed else [])
    page.facts(
        {"Jobs": totals["jobs"], "Run now": totals["done"], "Kept from an earlier run": totals["kept"]}
    )
    if failed:
        page.heading("Failed")
        _table(page, ("job", "command", "input", "message"), failed, reports)
    groups = collections.defaultdict(list)
    for row in rows:
        if row["status"] != "failed":
            groups[row["command"]].append(row)
    for command, group in groups.items():
        figures = list(dict.fromkeys(key for row in group for key in row if key not in _FIXED))
        notes = ("warnings", "message") if any(row["warnings"] for row in group) else ()
        page.heading(f"jaxinv {command}")
        _table(page, ("job", "input", *figures[:6], "seconds", *notes), group, reports)
    page.text("jobs.csv holds every column. Each job's folder holds its outputs, and its log in job.json.")
    page.write(path)


def _table(page: Page, columns: Sequence[str], rows: Sequence[Mapping[str, Any]], reports: Set[str]) -> None:
    """A table whose first column links to each job's own report."""
    links = {job: Link(job, f"./{quote(job)}/report.html") for job in reports}
    cells = ([links.get(row["job"], row["job"]), *map(row.get, columns[1:])] for row in rows)
    page.table([name.replace("_", " ") for name in columns], cells)
