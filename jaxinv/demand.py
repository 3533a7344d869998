"""Distributions of demand in one period."""

from jaxinv.model.demand import *  # noqa: F403
from jaxinv.model.demand import __all__ as __all__
