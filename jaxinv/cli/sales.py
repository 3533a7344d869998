"""The steps that `fit`, `plan` and `backtest` share: loading the items, and reporting on them.

These commands treat each item of a sales file separately. An item with a problem gets a warning or
an `error` of its own, and the others go on. The command fails only if no item is left.
"""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from jaxinv.cli.inputs import check_outputs
from jaxinv.cli.reading import MAX_ERRORS_SHOWN, group_by_message, histories_of, reading_of
from jaxinv.cli.report import Data, warn
from jaxinv.plan.items import ItemFit
from jaxinv.plan.records import ItemPlan, ItemReplay
from jaxinv.sales import Defaults, Options, PlannerInputs, read_inputs
from jaxinv.tables.write import check_table_path


def load_items(options: Namespace) -> PlannerInputs:
    """Read the sales, the items file and any forecast, and give each item its costs and stock.

    It first checks that the output files can be written, and that none of them is an input.
    """
    for source in filter(None, (options.file, options.items, options.in_stock, options.forecast)):
        check_outputs(options, source)
    if options.out:
        check_table_path(options.out)
    if isinstance(options.lead_time, str):
        raise ValueError(f"{options.command} cannot take a random lead time: give --lead-time N")

    defaults = {name: getattr(options, name) for name in Defaults.__annotations__}
    keywords = cast(Options, {**reading_of(options), **defaults, "items": options.items})
    loaded = read_inputs(histories_of(options), keywords, options.forecast)
    if options.holding is None and options.unit_cost is None and options.holding_rate is None:
        options.holding = 1.0  # the default that was used, for `--json` to report
    return loaded


def unmatched_data(loaded: PlannerInputs) -> Data:
    """Return the JSON key that lists the items found in only one of the sales and items files."""
    return {"unmatched": {"only_in_sales": loaded.unlisted, "only_in_items": loaded.unknown}}


def report_problems(items: Sequence[ItemFit | ItemPlan | ItemReplay]) -> None:
    """Warn of each problem once, naming its items. Raise `ValueError` if every item has failed."""
    lines = group_by_message((item.item, [*item.warnings, item.error]) for item in items)
    if all(item.error for item in items):
        errors = list(dict.fromkeys(lines[str(item.error)] for item in items))
        raise ValueError("; ".join(errors[:MAX_ERRORS_SHOWN]))
    for line in lines.values():
        warn(line)


def fit_data(item: ItemFit | ItemPlan) -> dict[str, Any]:
    """Return an item's estimates, as the JSON keys that `fit` and `plan` share.

    An estimate is None if the item has no fit, or if its data cannot give that estimate.
    """
    fit = item.fit
    return {
        "item": item.item,
        "periods": int(np.isfinite(item.history.sales).sum()),
        "mean": fit and fit.demand.mean,
        "mean_stderr": fit and fit.mean_stderr,
        "variance": fit and fit.demand.variance,
        "patience": fit and fit.patience,
        "patience_interval": fit and fit.patience_interval,
        "stockouts": fit and fit.patience_interval and fit.stockouts,
        "warnings": item.warnings,
        "error": item.error,
    }
