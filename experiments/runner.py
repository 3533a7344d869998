"""Run a study case by case, so that a killed run resumes to the same result.

Each case draws its key from the seed and its own settings, and is saved as soon as it ends. The
order of the cases, and any interruption, therefore change nothing.
"""

import csv
import hashlib
import io
import json
import math
import platform
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxinv as ji
from jaxinv import plots
from jaxinv.tables.files import replacing

RECORD_VERSION = 1
ROOT = Path(__file__).parents[1]
Record = dict[str, Any]


class Experiment(NamedTuple):
    """A study: its cases, how to run one, and how to present the results.

    Attributes:
        cases: Gives the cases, or a few small ones if its argument `quick` is true. A case is a
            JSON object that holds every setting of its run.
        run: Runs one case with a key, and gives rows for the study's CSV file.
        show: Turns all rows into a figure, a page of Markdown, or both. The page states the
            figures that the manual quotes.
    """

    cases: Callable[[bool], list[Record]]
    run: Callable[[jax.Array, Record], list[Record]]
    show: Callable[[list[Record]], Figure | str | tuple[Figure | str, ...]]


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _plain(value: Any) -> Any:
    """A JSON value: reals are rounded to seven digits, and NaN becomes null."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    return value


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def _source_digest() -> str:
    files = sorted([*ROOT.glob("experiments/*.py"), *Path(ji.__file__).parent.rglob("*.py")])
    return _digest([file.read_text(encoding="utf-8") for file in files])


def conduct(name: str, study: Experiment, out: Path, quick: bool, seed: int) -> None:
    """Run a study, and write `name.csv`, `name.png` or `name.md`, and last of all `name.json`.

    The JSON file records the settings, the seed and the versions. A folder that holds results of
    other settings is refused, so that a quick run cannot replace a full one.
    """
    record = out / f"{name}.json"
    if record.exists():
        before = json.loads(record.read_text())
        if (before["quick"], before["seed"]) != (quick, seed):
            raise ValueError(f"{out} holds results of other settings; choose another --out")
    versions = {package: version(package) for package in ("jax", "numpy", "optax")}
    versions |= {"jaxinv": ji.__version__, "python": platform.python_version()}
    context = name, seed, versions, jax.default_backend(), _source_digest()

    # A finished case is filed under all that it depends on, so no other run can pick it up.
    (out / ".cases").mkdir(parents=True, exist_ok=True)
    cases, rows = study.cases(quick), []
    for case in tqdm(cases, name, unit="case", mininterval=2):
        saved = out / ".cases" / f"{_digest(context, case)}.json"
        if not saved.exists():
            key = jax.random.fold_in(jax.random.key(seed), int(_digest(case)[:7], 16))
            new_rows = [{k: _plain(v) for k, v in row.items()} for row in study.run(key, case)]
            write_text(saved, json.dumps(new_rows))
        rows += json.loads(saved.read_text())

    write_text(out / f"{name}.csv", _as_csv(rows))
    present(name, study, rows, out)
    about_the_run = {
        "format_version": RECORD_VERSION,
        "quick": quick,
        "seed": seed,
        "versions": versions,
        "backend": jax.default_backend(),
        "settings": _distinct_values(cases),
    }
    write_text(record, json.dumps(about_the_run) + "\n")


def present(name: str, study: Experiment, rows: list[Record], out: Path) -> None:
    """Write a study's figure and its page of Markdown, whichever it has."""
    shown = study.show(rows)
    for part in shown if isinstance(shown, tuple) else [shown]:
        if isinstance(part, str):
            write_text(out / f"{name}.md", part)
        else:
            plots.save(part, out / f"{name}.png")


def _distinct_values(records: list[Record]) -> dict[str, list]:
    """The values that each key takes in `records`, in order of first appearance."""
    keys = dict.fromkeys(key for record in records for key in record)
    return {key: list(dict.fromkeys(x[key] for x in records if key in x)) for key in keys}


def _as_csv(rows: list[Record]) -> str:
    text = io.StringIO()
    columns = dict.fromkeys(key for row in rows for key in row)
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
