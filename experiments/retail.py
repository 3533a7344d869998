"""The planner's cost on the weekly retail sales of the VN2 challenge, by that challenge's rules.

    python -m experiments.retail FOLDER [--windows 115 132 149] [--out results/retail.md]

The folder holds `sales.csv`, `in_stock.csv` and `groups.csv`, each with a row for every `Store` and
`Product` (Vandeput, 2025, CC BY 4.0). They are not part of this project.

A window is six weekly orders, with lead time 2 and lost sales. A unit short costs 1, and a unit
held for a week 0.2, in the six weeks in which those orders arrive. The score is the planner's cost
over that of the organiser's reference rule, which also ordered in the eight weeks before.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import jaxinv as ji
from experiments.common import page, table
from experiments.runner import write_text

WINDOWS = 115, 132, 149  # the weeks of history before each
LEAD_TIME, ORDERS, RUN_IN = 2, 6, 8
SHORTAGE, HOLDING = 1.0, 0.2
# From the week, the stock and the orders on their way, to the orders of all items.
Rule = Callable[[int, np.ndarray, list[np.ndarray]], np.ndarray]


class Retail:
    """The challenge's data, its reference rule, our planner, and the cost of either."""

    def __init__(self, folder: Path) -> None:
        self.sales, self.in_stock, self.groups = (
            pd.read_csv(folder / f"{name}.csv", index_col=["Store", "Product"])
            for name in ("sales", "in_stock", "groups")
        )

    def reference(self, week: int, stock: np.ndarray, due: list[np.ndarray]) -> np.ndarray:
        """Order up to four weeks of a 13-week mean, with an index for each calendar week."""
        known = self.sales.iloc[:, :week].where(self.in_stock.iloc[:, :week])
        dates = pd.date_range(known.columns[0], periods=week + 4, freq="7D")
        past, coming = np.split(dates.isocalendar().week.to_numpy(int), [week])
        index = known.mean().groupby(past).mean()
        mean = (known / index.loc[past].to_numpy()).iloc[:, -13:].mean(axis=1).fillna(0)
        level = mean.to_numpy() * index.loc[coming].sum()
        return np.round(np.maximum(level - stock - sum(due), 0))

    def plan(self, week: int, stock: np.ndarray, due: list[np.ndarray]) -> np.ndarray:
        shelf = {"on_hand": stock, "arriving_1": due[0], "arriving_2": due[1]}
        plans = ji.forecast_orders(
            self.sales.iloc[:, :week],
            in_stock=self.in_stock.iloc[:, :week],
            items=pd.DataFrame(shelf, self.sales.index).assign(group=self.groups.Department),
            lead_time=LEAD_TIME,
            patience=0,
            price=SHORTAGE,
            holding=HOLDING,
        )
        return np.array([x.next_order for x in plans], float)

    def cost(self, rule: Rule, first: int) -> float:
        """The cost of `rule` in the window whose first order follows `first` weeks of history."""
        stock, total = np.zeros(len(self.sales)), 0.0
        due = [stock] * LEAD_TIME
        for week in range(first - RUN_IN, first + ORDERS + LEAD_TIME):
            deciding = self.reference if week < first else rule
            order = deciding(week, stock, due) if week < first + ORDERS else 0 * stock
            arrival, *due = *due, order
            net = stock + arrival - self.sales.iloc[:, week].to_numpy()
            stock = np.maximum(net, 0)
            if week >= first + LEAD_TIME:
                total += HOLDING * stock.sum() + SHORTAGE * (stock - net).sum()
        return total


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.retail", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--windows", type=int, nargs="+", default=WINDOWS, metavar="WEEKS")
    parser.add_argument("--out", type=Path, help="a Markdown file for the table")
    options = parser.parse_args()
    data, costs = Retail(options.folder), {}
    for first in options.windows:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            window = f"from {data.sales.columns[first]}"
            costs[window] = [data.cost(rule, first) for rule in (data.plan, data.reference)]
    costs["all"] = np.sum(list(costs.values()), 0)
    lines = [
        [window, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.3f}"]
        for window, (ours, theirs) in costs.items()
    ]
    header = ["window", "cost of `plan`", "cost of the reference rule", "ratio"]
    summary = f"{len(data.sales)} items of the VN2 challenge (Vandeput, 2025, CC BY 4.0)."
    print(text := page("Planning weekly retail sales", summary, table(header, lines)))
    if options.out:
        write_text(options.out, text)


if __name__ == "__main__":
    main()
