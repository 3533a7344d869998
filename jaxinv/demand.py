"""Distributions of demand in one period."""

from jaxinv.model.demand import (
    Demand,
    binomial,
    empirical,
    geometric,
    negbin,
    normal,
    parse,
    pmf,
    poisson,
)

__all__ = [
    "Demand",
    "binomial",
    "empirical",
    "geometric",
    "negbin",
    "normal",
    "parse",
    "pmf",
    "poisson",
]
