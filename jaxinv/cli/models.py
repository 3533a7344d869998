"""Which model the options of `evaluate`, `optimize`, `solve` and `learn` describe."""

from argparse import Namespace

import jaxinv as ji
from jaxinv.cli.inputs import price_of, system_of

# Each model has its first option, and may have the others.
PERISHABLE = "shelf_life", "issue", "waste_cost"
DUAL_SOURCING = "expedite_cost", "expedite_lead_time"
NETWORK = "network", "decimal", "encoding"
OF_ONE_SHOP = "demand", "lead_time", "patience", "price", "holding", "backorder_cost"
OF_SYSTEM = {"order_cost": 0, "pack": 1, "min_order": 0}  # with the values that change nothing
DEFAULTS = {"holding": 1.0, "backorder_cost": 0.0}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _given(options: Namespace, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if getattr(options, name) is not None]


def _chosen(options: Namespace) -> str | None:
    """The option that chooses the model, if any. One that it cannot take is refused."""
    others = _given(options, (NETWORK[0], PERISHABLE[0], DUAL_SOURCING[0]))
    chosen = others.pop(0) if others else None
    if chosen is not None:
        others += [name for name, usual in OF_SYSTEM.items() if getattr(options, name) != usual]
        if others:
            raise ValueError(f"{_flag(chosen)} cannot be combined with {_flag(others[0])}")
    for first, *rest in PERISHABLE, DUAL_SOURCING, NETWORK:
        if chosen != first and (stray := _given(options, tuple(rest))):
            raise ValueError(f"{_flag(stray[0])} needs {_flag(first)}")
    return chosen


def model_of(options: Namespace) -> ji.Model:
    """It also fills in the defaults that the model uses, so that `--json` reports them."""
    chosen = _chosen(options)
    if chosen == "network":
        if stray := _given(options, OF_ONE_SHOP):
            raise ValueError(
                f"--network cannot be combined with {_flag(stray[0])}: the file has it"
            )
        return ji.models.Network.read(options.network, options.decimal, options.encoding)

    if missing := [_flag(x) for x in OF_ONE_SHOP[:3] if getattr(options, x) is None]:
        raise ValueError(f"these are required, unless --network is given: {', '.join(missing)}")
    vars(options).update({k: x for k, x in DEFAULTS.items() if getattr(options, k) is None})
    if chosen is None:
        return system_of(options)
    if isinstance(options.lead_time, str):
        raise ValueError(f"{_flag(chosen)} cannot be combined with a random --lead-time")
    kind, own = {
        "shelf_life": (ji.models.Perishable, PERISHABLE),
        "expedite_cost": (ji.models.DualSourcing, DUAL_SOURCING),
    }[chosen]
    fields = {name: getattr(options, name) for name in _given(options, (*OF_ONE_SHOP, *own))}
    return kind(**fields | {"demand": ji.demand.parse(options.demand), "price": price_of(options)})
