"""Turns parsed options into the library's objects, and checks the files that a command will write.

The checks come before any work, so that a long search does not end in an unwritable file.
"""

from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

from jaxinv import demand, plots
from jaxinv.core.checks import check_range
from jaxinv.models.backorder import System
from jaxinv.simulate.hashing import as_key
from jaxinv.tables.files import check_writable


def key_of(options: Namespace) -> jax.Array:
    """Return `jax.random.key(seed)`, without the compilation that this call would cause."""
    return as_key(np.array([0, options.seed], np.uint32))


def scoring_key_of(options: Namespace) -> jax.Array:
    """Return a second key, to judge a policy on other sample paths than those that selected it.

    No `--seed` gives this key to `key_of`, whose first word is always 0.
    """
    return as_key(np.array([1, options.seed], np.uint32))


def lead_time_of(options: Namespace) -> int | list[float]:
    """Return the lead time: a whole number, or the probabilities of 0, 1, 2, ... periods."""
    lead_time = options.lead_time
    if not isinstance(lead_time, str):
        return lead_time
    try:
        return [float(probability) for probability in lead_time.partition(":")[2].split(",")]
    except ValueError:
        raise ValueError(f"cannot read the lead time {lead_time!r}: write pmf:P0,P1,...") from None


def price_of(options: Namespace) -> float:
    """Return the price, which is 0 if a target fill rate takes its place."""
    if options.price is None and getattr(options, "fill_rate", None) is None:
        alternative = ", or --fill-rate in its place" if "fill_rate" in options else ""
        raise ValueError(f"give --price{alternative}")
    return options.price or 0.0


def system_of(options: Namespace) -> System:
    """Build the paper's `System` from the options."""
    return System(
        price=price_of(options),
        demand=demand.parse(options.demand),
        lead_time=lead_time_of(options),
        patience=options.patience,
        holding=options.holding,
        backorder_cost=options.backorder_cost,
        order_cost=options.order_cost,
        pack=options.pack,
        min_order=options.min_order,
    )


def memory_of(options: Namespace) -> int:
    """Return `--memory` in bytes."""
    check_range("--memory", options.memory, 0, 10**6)
    return int(options.memory * 2**30)


def check_outputs(options: Namespace, source: str | None = None) -> None:
    """Raise unless every output file can be written, without overwriting another or an input.

    The inputs are the network's file, if there is one, and the file `source`.
    """
    inputs = source, getattr(options, "network", None)
    in_use = [Path(name) for name in inputs if name is not None]
    for option in "save", "out", "plot":
        name = getattr(options, option, None)
        if name is None:
            continue
        for other in in_use:
            if _is_same_file(Path(name), other):
                raise ValueError(f"--{option} {name} would overwrite {other}")
        if option == "plot":
            plots.check_path(name)
        else:
            check_writable(name)
        in_use.append(Path(name))


def _is_same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)  # which also sees through hard links
    return first.resolve() == second.resolve()
