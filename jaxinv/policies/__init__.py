"""Policies and learners: small pytrees that order."""

from jaxinv.policies.base import Kinks, Policy
from jaxinv.policies.fitted import Neural, Table
from jaxinv.policies.rules import SQ, BaseStock, Capped, Constant, Rule
from jaxinv.policies.storage import load_policy, parse_policy, save_policy

__all__ = [
    "SQ",
    "BaseStock",
    "Capped",
    "Constant",
    "Kinks",
    "Neural",
    "Policy",
    "Rule",
    "Table",
    "load_policy",
    "parse_policy",
    "save_policy",
]
