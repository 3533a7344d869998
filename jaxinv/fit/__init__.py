"""Demand and patience from sales that stock-outs have censored."""
