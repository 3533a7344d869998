"""Policies and learners: small pytrees that order."""

from jaxinv.policies.base import Kinks, Policy
from jaxinv.policies.fitted import Neural, SeasonalBaseStock, Table, Timetable
from jaxinv.policies.rules import SQ, BaseStock, Capped, Constant, MinMax, Reorder, Rule
from jaxinv.policies.storage import load_policy, parse_policy, save_policy

__all__ = [
    "SQ",
    "BaseStock",
    "Capped",
    "Constant",
    "Kinks",
    "MinMax",
    "Neural",
    "Policy",
    "Reorder",
    "Rule",
    "SeasonalBaseStock",
    "Table",
    "Timetable",
    "load_policy",
    "parse_policy",
    "save_policy",
]
