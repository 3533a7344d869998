"""Backtests of the planner on real daily sales, by the command `jaxinv backtest`.

    python -m experiments.daily yaz_daily.csv bakery_daily.csv [--out results/daily.md]

The two files are a restaurant's and a bakery's demands, from `opimwue/ddop` (BSD-3-Clause and MIT).
They are not part of this project. They hold no prices or lead times, so those are assumed.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from experiments.common import page, table
from experiments.runner import write_text

OPTIONS = "--last 200 --lead-time 2 --price 4 --patience 0.3"


def backtest(path: Path) -> list[object]:
    """A row of the table: the three planners' profits a day, over all of a file's items."""
    command = [sys.executable, "-m", "jaxinv", "backtest", str(path), *OPTIONS.split(), "--json"]
    report = json.loads(subprocess.check_output(command))
    total, steady = report["total"], report["total"]["steady"]
    profits = total["profit"], total["textbook"]["profit"], steady["profit"]
    gain = "{:.0f} ({:.0f} to {:.0f})".format(steady["gain"], *steady["gain_interval"])
    return [f"`{path.name}`", len(report["items"]), *(f"{x:,.0f}" for x in profits), gain]


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.daily", description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, help="a Markdown file for the table")
    options = parser.parse_args()
    header = ["file", "items", "plan", "textbook rule", "steady plan", "gain on steady (95%)"]
    summary = f"Profit a day, from `jaxinv backtest FILE {OPTIONS}`."
    print(
        text := page("Planning daily sales", summary, table(header, map(backtest, options.files)))
    )
    if options.out:
        write_text(options.out, text)


if __name__ == "__main__":
    main()
