"""Inventory control with impatient customers, in JAX."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without JAX.
_HOMES = {
    "model": ["Demand", "State", "System", "demand", "step"],
    "policies": ["SQ", "BaseStock", "Capped", "Constant", "Policy"],
    "policies.storage": ["load_policy", "parse_policy", "save_policy"],
    "simulate": ["compare", "evaluate", "rollout"],
    "exact": ["bounds", "solve", "stationary"],
    "search.grid": ["grid_search", "profit_surface"],
    "search.scoring": ["loss_pct"],
    "search.gradient": ["gradient_search"],
    "search.neural": ["train_neural"],
    "search.relaxation": ["relaxed_profit"],
    "learn": ["UCB", "GradientLearner", "GridUCB", "Learner", "LiveLearner", "regret_study"],
    "policies.learner": ["EpochLearner", "Observation", "Setting", "Shelf"],
    "data.read": ["read_sales"],
    "data.items": ["fit_sales"],
    "data.plan": ["plan_orders"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    if name in ("exact", "learn", "plots"):
        return import_module(f"jaxinv.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"jaxinv.{home}"), name)
    raise AttributeError(f"module 'jaxinv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
