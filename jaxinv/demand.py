"""Demand: in one period, over a season, or as a process of your own."""

from jaxinv.core.changing import Process, parse, season, stack
from jaxinv.core.demand import (
    Demand,
    binomial,
    empirical,
    gamma,
    geometric,
    negbin,
    normal,
    pmf,
    poisson,
    uniform,
)

__all__ = ["Demand", "Process", "empirical", "parse", "pmf", "season", "stack"]
__all__ += ["binomial", "gamma", "geometric", "negbin", "normal", "poisson", "uniform"]
