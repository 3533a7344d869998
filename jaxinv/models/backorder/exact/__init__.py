"""Exact answers that rest on the system's structure: formulas, its chains, and its optimum."""
