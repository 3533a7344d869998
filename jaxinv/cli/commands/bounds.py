"""`jaxinv bounds`: the paper's lower and upper bounds on the optimal profit of a `System`."""

from argparse import Namespace

import jaxinv as ji
from jaxinv.cli.inputs import key_of, system_of
from jaxinv.cli.report import Report, Rows, number, table


def run(options: Namespace) -> Report:
    """Report the fields of `jaxinv.bounds`."""
    system = system_of(options)
    system.warn_if_waiting_is_free()
    bounds = ji.bounds(key_of(options), system)
    rows: Rows = [
        ["base-stock level s_bar", bounds.s_bar],
        ["lower bound on its profit", number(bounds.lower, bounds.lower_stderr or None)],
        ["upper bound on any profit", number(bounds.upper)],
        ["gap (%)", number(bounds.gap_pct, digits=2)],
    ]
    return Report(bounds._asdict(), table(rows))
