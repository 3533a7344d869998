"""Policies: small pytrees that turn a state into an order."""

from jaxinv.policies.base import Kinks, Policy, whole_order
from jaxinv.policies.fitted import Neural, Table
from jaxinv.policies.rules import SQ, BaseStock, Capped, Constant, Rule, family_named, unchecked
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
    "family_named",
    "load_policy",
    "parse_policy",
    "save_policy",
    "unchecked",
    "whole_order",
]
