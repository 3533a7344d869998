"""Builds the model that the options of `evaluate`, `optimize`, `solve` and `learn` describe.

The paper's `System` is the default. `--shelf-life`, `--expedite-cost` and `--network` each select
another model. An option that the selected model cannot take is refused by name, never ignored.
"""

from argparse import Namespace
from collections.abc import Iterable

import jaxinv as ji
from jaxinv.cli.inputs import price_of, system_of

# The option that selects each of the other models, and the further options that only it takes.
MODEL_OPTIONS = {
    "network": ("decimal", "encoding"),
    "shelf_life": ("issue", "waste_cost"),
    "expedite_cost": ("expedite_lead_time",),
}
# The options of every model with a single stock point. A network has them in its file instead.
REQUIRED_OPTIONS = "demand", "lead_time", "patience"
SINGLE_SHOP_OPTIONS = *REQUIRED_OPTIONS, "price", "holding", "backorder_cost"
SINGLE_SHOP_DEFAULTS = {"holding": 1.0, "backorder_cost": 0.0}
# The options that only `System` takes, with the values at which they have no effect.
SYSTEM_ONLY_OPTIONS = {"order_cost": 0, "pack": 1, "min_order": 0}


def model_of(options: Namespace) -> ji.Model:
    """Build the model, or raise `ValueError` naming an option that is missing or out of place.

    It also writes the default costs into `options`, so that `--json` reports them among its inputs.
    """
    selector = _selecting_option(options)
    if selector == "network":
        if misplaced := _given(options, SINGLE_SHOP_OPTIONS):
            raise ValueError(
                f"--network cannot be combined with {_flag(misplaced[0])}: the file has it"
            )
        return ji.models.Network.read(options.network, options.decimal, options.encoding)

    missing = [_flag(name) for name in REQUIRED_OPTIONS if getattr(options, name) is None]
    if missing:
        raise ValueError(f"these are required, unless --network is given: {', '.join(missing)}")
    for name, default in SINGLE_SHOP_DEFAULTS.items():
        if getattr(options, name) is None:
            setattr(options, name, default)
    if selector is None:
        return system_of(options)

    if isinstance(options.lead_time, str):
        raise ValueError(f"{_flag(selector)} cannot be combined with a random --lead-time")
    names = _given(options, (*SINGLE_SHOP_OPTIONS, selector, *MODEL_OPTIONS[selector]))
    fields = {name: getattr(options, name) for name in names}
    fields |= {"demand": ji.demand.parse(options.demand), "price": price_of(options)}
    kind = ji.models.Perishable if selector == "shelf_life" else ji.models.DualSourcing
    return kind(**fields)


def _selecting_option(options: Namespace) -> str | None:
    """Return the option that selects a model other than `System`, if any was given.

    Raises:
        ValueError: If an option of a different model was given too.
    """
    selector, *conflicts = _given(options, MODEL_OPTIONS) or [""]
    if selector:
        for name, no_effect in SYSTEM_ONLY_OPTIONS.items():
            if getattr(options, name) != no_effect:
                conflicts.append(name)
    if conflicts:
        raise ValueError(f"{_flag(selector)} cannot be combined with {_flag(conflicts[0])}")
    for other, its_options in MODEL_OPTIONS.items():
        if other != selector and (misplaced := _given(options, its_options)):
            raise ValueError(f"{_flag(misplaced[0])} needs {_flag(other)}")
    return selector or None


def _given(options: Namespace, names: Iterable[str]) -> list[str]:
    return [name for name in names if getattr(options, name) is not None]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
