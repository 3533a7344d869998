"""Presents a policy's long-run averages, in the same way for `evaluate` and for `optimize`."""

import jaxinv as ji
from jaxinv.cli.report import Data, Rows, number

# These are always in the JSON, as null if the model lacks them.
STANDARD_AVERAGES = (
    *("profit", "cost", "fill_rate", "immediate_fill_rate", "cycle_service"),
    *("on_hand", "backorders", "lost", "overshoot"),
)
OPTIONAL_AVERAGES = "waste", "expedited", "regular"  # only for the models that count them
MAX_NODES_PRINTED = 12  # so that the table fits a screen; the JSON has all of a network's nodes


def describe_averages(model: ji.Model, result: ji.Evaluation | ji.Stationary) -> tuple[Data, Rows]:
    """Return the averages of a simulation or of an exact evaluation, as JSON keys and table rows.

    An exact result has no standard errors: its `stderr` is 0, and its `stderrs` are empty.
    """
    names = [*STANDARD_AVERAGES, *(name for name in OPTIONAL_AVERAGES if name in result.averages)]
    profit_stderr, stderrs = None, {}
    if isinstance(result, ji.Evaluation):
        profit_stderr = result.stderr
        stderrs = {name: result.stderrs[name] for name in names if name in result.stderrs}
    printed_stderrs = {"profit": profit_stderr, "cost": profit_stderr, **stderrs}

    data: Data = {}
    rows: Rows = []
    for name in names:
        average = getattr(result, name)
        data[name] = None if average is None else float(average)
        if average is not None:
            rows.append([name.replace("_", " "), number(float(average), printed_stderrs.get(name))])
    data |= {"stderr": profit_stderr or 0.0, "stderrs": stderrs}

    if isinstance(model, ji.models.Network):
        nodes = model.by_node(result.averages)
        data["nodes"] = [node._asdict() for node in nodes]
        for node in nodes[:MAX_NODES_PRINTED]:
            rows.append([f"on hand at {node.node}", number(node.on_hand)])
    return data, rows
