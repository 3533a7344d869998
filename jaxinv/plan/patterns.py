"""Signs that a history is not steady."""

import numpy as np
from scipy.special import fdtrc

from jaxinv.history import History

SURPRISE = 1e-4  # the p-value below which a pattern is taken as real
SHARE = 0.03  # of the variance, which a pattern must explain to matter


def _explained(sales: np.ndarray, groups: np.ndarray) -> float:
    """The share of variance between groups, or 0 if an F-test puts it down to chance."""
    groups = np.unique(groups, return_inverse=True)[1]
    counts, centred = np.bincount(groups), sales - sales.mean()
    between, total = (np.bincount(groups, centred) ** 2 / counts).sum(), centred @ centred
    levels, rest = len(counts) - 1, len(sales) - len(counts)
    if levels < 1 or rest < 10 or total == 0:
        return 0.0
    ratio = between / levels / (max(total - between, 1e-12) / rest)
    return between / total if fdtrc(levels, rest, ratio) < SURPRISE else 0.0


def pattern_warnings(history: History) -> list[str]:
    """The model takes every period's demand to be a fresh draw from one distribution."""
    (time,) = np.nonzero(np.isfinite(history.sales))
    days = time if history.dates is None else history.dates[time].astype(int)
    cycle = "a 7-period cycle" if history.dates is None else "a weekday pattern"
    patterns = {cycle: days % 7, "a trend or season": 6 * time // len(history.sales)}
    return [
        f"sales are not i.i.d., as the model assumes: {name} explains {share:.0%} of their variance"
        for name, groups in patterns.items()
        if (share := _explained(history.sales[time], groups)) > SHARE
    ]
