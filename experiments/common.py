"""What the studies share: reading published cases, grouping rows, and writing Markdown."""

import csv
from collections.abc import Iterable, Sequence
from typing import Any

import jaxinv as ji
from experiments.runner import ROOT, Record

SYSTEM = "demand", "lead_time", "patience", "price"


def published(name: str) -> list[Record]:
    """The rows of `published/NAME.csv`, with numbers as numbers and blanks as `None`."""

    def parse(text: str) -> Any:
        for kind in (int, float):
            try:
                return kind(text)
            except ValueError:
                continue
        return text or None

    with (ROOT / "published" / f"{name}.csv").open() as file:
        return [{k: parse(v) for k, v in row.items()} for row in csv.DictReader(file)]


def system_terms(case: Record) -> Record:
    """The part of a case that defines a `System`."""
    return {name: case.get(name, 0) for name in SYSTEM}


def system_of(case: Record) -> ji.System:
    demand, lead_time, patience, price = system_terms(case).values()
    return ji.System(ji.demand.parse(demand), lead_time, float(patience), float(price))


def with_error(value: float | None, stderr: float | None, digits: int = 2) -> str:
    if value is None:
        return "-"
    return f"{value:z.{digits}f}" + (f" ± {stderr:.{digits}f}" if stderr else "")


def page(title: str, *paragraphs: str) -> str:
    """A page of Markdown. A paragraph may be a table."""
    return "\n\n".join([f"# {title}", *map(str.strip, paragraphs)]) + "\n"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table in Markdown. `None` is shown as a dash."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(
        "| " + " | ".join("-" if x is None else str(x) for x in line) + " |\n" for line in lines
    )


def grouped(rows: Iterable[Record], *names: str) -> dict[tuple, list[Record]]:
    """The rows by their values in the columns `names`, in order of first appearance."""
    groups: dict[tuple, list[Record]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return groups


def column(rows: Iterable[Record], name: str) -> list[Any]:
    return [row[name] for row in rows]
