"""Demand: in one period, over a season, or as a process of your own."""

from jaxinv.core.changing import Process, parse, season
from jaxinv.core.demand import Demand, binomial, empirical, geometric, negbin, normal, pmf, poisson

__all__ = ["Demand", "Process", "empirical", "parse", "pmf", "season"]
__all__ += ["binomial", "geometric", "negbin", "normal", "poisson"]
