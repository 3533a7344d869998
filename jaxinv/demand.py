"""Demand distributions, seasons and demand processes.

Demand is a whole number of units in each period. Choose it from:

- a parametric family: `poisson`, `geometric`, `negbin`, `binomial`, `normal`, `gamma`, `uniform`;
- your own probabilities (`pmf`), or the frequencies in a sample (`empirical`);
- a `season`, which cycles through several distributions;
- a `stack` of independent demands, for a model with several items or locations;
- a `Process` of your own, for demand that is correlated over time.

All but the last are instances of `Demand`. `parse` reads the command line's spellings of them.
"""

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
