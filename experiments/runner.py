"""Running a study case by case, so that a killed run resumes to the same result."""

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
from tqdm import tqdm

import jaxinv as ji
from jaxinv import plots
from jaxinv.tables.files import replacing

RECORD_VERSION = 1
ROOT = Path(__file__).parents[1]
Record = dict[str, Any]


class Experiment(NamedTuple):
    """`run(key, case)` gives rows; `show(rows)` gives a figure, a table in Markdown, or both.

    A case is a JSON object that holds every setting of its run.
    """

    cases: Callable[[bool], list[Record]]  # takes `quick`
    run: Callable[[jax.Array, Record], list[Record]]
    show: Callable[[list[Record]], Any]


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _plain(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    return value


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def _code() -> str:
    files = sorted([*ROOT.glob("experiments/*.py"), *Path(ji.__file__).parent.rglob("*.py")])
    return _digest([file.read_text(encoding="utf-8") for file in files])


def conduct(name: str, study: Experiment, out: Path, quick: bool, seed: int) -> None:
    """Write `name.csv`, `name.png` or `name.md`, and last of all the settings, `name.json`."""
    record = out / f"{name}.json"
    if record.exists():
        before = json.loads(record.read_text())
        if (before["quick"], before["seed"]) != (quick, seed):
            raise ValueError(f"{out} holds results of other settings; choose another --out")
    versions = {package: version(package) for package in ("jax", "numpy", "optax")}
    versions |= {"jaxinv": ji.__version__, "python": platform.python_version()}
    cases, context = study.cases(quick), (name, seed, versions, jax.default_backend(), _code())

    # A finished case is filed under all that it depends on, so no other run can pick it up.
    (out / ".cases").mkdir(parents=True, exist_ok=True)
    rows = []
    for case in tqdm(cases, name, unit="case", mininterval=2):
        kept = out / ".cases" / f"{_digest(context, case)}.json"
        if not kept.exists():
            key = jax.random.fold_in(jax.random.key(seed), int(_digest(case)[:7], 16))
            found = [{k: _plain(v) for k, v in row.items()} for row in study.run(key, case)]
            write_text(kept, json.dumps(found))
        rows += json.loads(kept.read_text())

    writer = csv.DictWriter(
        text := io.StringIO(), {k: 0 for row in rows for k in row}, lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(rows)
    write_text(out / f"{name}.csv", text.getvalue())
    shown = study.show(rows)
    for part in shown if isinstance(shown, tuple) else [shown]:
        if isinstance(part, str):
            write_text(out / f"{name}.md", part)
        else:
            plots.save(part, out / f"{name}.png")
    head = {"format_version": RECORD_VERSION, "quick": quick, "seed": seed, "versions": versions}
    settings = {
        key: list(dict.fromkeys(case[key] for case in cases if key in case))
        for case in cases
        for key in case
    }
    write_text(
        record, json.dumps(head | {"backend": jax.default_backend(), "settings": settings}) + "\n"
    )
