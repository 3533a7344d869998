"""From options to the library's objects, and checks made before any work is done."""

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
    """The same as `jax.random.key(seed)`, which would compile a program to make it."""
    return as_key(np.array([0, options.seed], np.uint32))


def scoring_key_of(options: Namespace) -> jax.Array:
    """For judging what a search chose with `key_of`: no seed, split or fold gives this one."""
    return as_key(np.array([1, options.seed], np.uint32))


def lead_time_of(options: Namespace) -> int | list[float]:
    if not isinstance(given := options.lead_time, str):
        return given
    try:
        return [float(x) for x in given.partition(":")[2].split(",")]
    except ValueError:
        raise ValueError(f"cannot read the lead time {given!r}: write pmf:P0,P1,...") from None


def price_of(options: Namespace) -> float:
    if options.price is None and getattr(options, "fill_rate", None) is None:
        raise ValueError(
            "give --price" + ", or --fill-rate in its place" * ("fill_rate" in options)
        )
    return options.price or 0.0


def system_of(options: Namespace) -> System:
    prices = price_of(options), options.holding, options.backorder_cost, options.order_cost
    lots = {"pack": options.pack, "min_order": options.min_order}
    return System(
        demand.parse(options.demand), lead_time_of(options), options.patience, *prices, **lots
    )


def memory_of(options: Namespace) -> int:
    check_range("--memory", options.memory, 0, 10**6)
    return int(options.memory * 2**30)


def check_outputs(options: Namespace, source: str | None = None) -> None:
    """Every file to be written can be, and is neither another of them nor one that is read."""
    taken = [Path(x) for x in (source, getattr(options, "network", None)) if x is not None]
    for flag in ("save", "out", "plot"):
        if (name := getattr(options, flag, None)) is None:
            continue
        path = Path(name)
        for other in taken:
            both_exist = path.exists() and other.exists()
            if path.samefile(other) if both_exist else path.resolve() == other.resolve():
                raise ValueError(f"--{flag} {name} would overwrite {other}")
        (plots.check_path if flag == "plot" else check_writable)(name)
        taken.append(path)
