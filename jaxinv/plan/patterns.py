"""Tests of the steady fit's assumption that demand is i.i.d.

A one-way analysis of variance looks for two patterns: differences between the weekdays, and between
consecutive parts of the history, which show a trend or a season.
"""

import numpy as np
from scipy.special import fdtrc

from jaxinv.history import History

# These are judgements. A file may have thousands of items, so a false alarm must be rare; and in a
# long history even a trifling pattern is significant.
SIGNIFICANCE = 1e-4  # the p-value below which a pattern is taken as real
MIN_SHARE = 0.03  # of the variance, which a pattern must explain to be reported
MIN_RESIDUAL_DEGREES = 10  # of freedom, for the F-test to be trusted on counts
PARTS = 6  # into which the history is cut, to look for a trend or a season


def pattern_warnings(history: History) -> list[str]:
    """Returns a warning for each pattern that contradicts i.i.d. demand."""
    times = np.flatnonzero(np.isfinite(history.sales))
    if history.dates is None:
        patterns = {"a 7-period cycle": times % 7}
    else:
        patterns = {"a weekday pattern": history.dates[times].astype(int) % 7}
    patterns["a trend or season"] = PARTS * times // len(history.sales)
    shares = {name: _explained_share(history.sales[times], x) for name, x in patterns.items()}
    return [
        f"sales are not i.i.d., as the model assumes: {name} explains {share:.0%} of their variance"
        for name, share in shares.items()
        if share > MIN_SHARE
    ]


def _explained_share(sales: np.ndarray, labels: np.ndarray) -> float:
    """Returns the share of variance between the labels, or 0 if it fails an F-test."""
    groups = np.unique(labels, return_inverse=True)[1]
    counts, centred = np.bincount(groups), sales - sales.mean()
    between, total = (np.bincount(groups, centred) ** 2 / counts).sum(), centred @ centred
    group_degrees, residual_degrees = len(counts) - 1, len(sales) - len(counts)
    if group_degrees < 1 or residual_degrees < MIN_RESIDUAL_DEGREES or total == 0:
        return 0.0
    f_statistic = between / group_degrees / (max(total - between, 1e-12) / residual_degrees)
    p_value = fdtrc(group_degrees, residual_degrees, f_statistic)
    return between / total if p_value < SIGNIFICANCE else 0.0
