"""The outcomes of one random number, with their probabilities.

A model gets its randomness from `chance.draw(distribution)` and `chance.thin(n, p)`. Either may
return an array, whose entries are independent, so a period is a sequence of scalar `Draw`s. The
distribution of a draw may depend on the state, the action and the earlier draws. `outcomes_of`
lists it for each branch of the period's tree (see `transition`), as one sparse matrix.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxinv.core.checks import MAX_UNITS, Values
from jaxinv.core.demand import Demand
from jaxinv.exact.rows import group_rows
from jaxinv.simulate.sites import PMF_TOLERANCE, Site

if TYPE_CHECKING:  # SciPy is slow to load, and most commands need none of it
    from scipy.sparse import csr_array

# Outcomes with less probability are left out. They would vanish in a float64 sum that is near 1.
NEGLIGIBLE = 1e-16


class Draw(NamedTuple):
    """One scalar random number of a period.

    Attributes:
        is_thinning: Whether it comes from `chance.thin`, and not from `chance.draw`.
        fixed_argument: The pmf of a draw, or the probability `p` of a thinning. It is None if that
            differs from branch to branch.
    """

    is_thinning: bool
    fixed_argument: np.ndarray | None


def draws_of(
    sites: Sequence[Site], arguments: Sequence[Demand | Values | None], period: int
) -> Iterator[Draw]:
    """List a period's scalar draws, in the order in which the model asks for them.

    Args:
        sites: The model's calls on `chance`.
        arguments: For each call, its distribution or its `p`; None if that depends on the state.
        period: Selects the distribution from a season.
    """
    for site, argument in zip(sites, arguments, strict=True):
        if isinstance(argument, Demand):
            pmfs = np.asarray(argument.table, float)
            by_period = pmfs.reshape(*argument.pmf.shape[:-1], argument.length, -1)
            pmf = by_period[..., period % argument.length, :]
            argument = np.broadcast_to(pmf, (*site.shape, pmf.shape[-1]))
        elif argument is not None:
            argument = np.broadcast_to(np.asarray(argument, float), site.shape)
        for entry in np.ndindex(site.shape):
            fixed_argument = None if argument is None else np.array(argument[entry])
            yield Draw(site.method == "thin", fixed_argument)


def outcomes_of(
    draw: Draw, arguments: Sequence[Values], branches: int, check_size: Callable[[float], None]
) -> tuple["csr_array", np.ndarray]:
    """Compute the distribution of a draw on each branch.

    Branches with equal arguments share one computation.

    Args:
        draw: The random number.
        arguments: The draw's arguments that vary, each with a row per branch: the pmf of a draw,
            or `n` and then `p` of a thinning.
        branches: The number of branches.
        check_size: Is called with a number of outcomes before that many are stored.

    Returns:
        The probabilities, a sparse matrix `(branches, outcomes)`; and whether the arguments of each
        branch are valid, `(branches,)`. Where they are not, the outcome is 0 for certain.
    """
    from scipy.sparse import csr_array

    representatives, groups = group_rows(arguments, branches)
    by_group = [np.asarray(argument[representatives], float) for argument in arguments]
    if draw.fixed_argument is not None:
        shape = len(representatives), *draw.fixed_argument.shape
        by_group.append(np.broadcast_to(draw.fixed_argument, shape))

    if draw.is_thinning:
        n, p = by_group
        is_valid = (n >= 0) & (n <= MAX_UNITS) & (n % 1 == 0) & (p >= 0) & (p <= 1)
        n, p = np.where(is_valid, n, 0)[:, None], np.where(is_valid, p, 0)[:, None]
        check_size(len(n) * (n.max() + 1))
        pmfs = binomial_pmf(np.arange(n.max() + 1), n, p)
    else:
        (pmfs,) = by_group
        is_valid = (pmfs >= 0).all(1) & (abs(pmfs.sum(1) - 1) <= PMF_TOLERANCE)
        always_zero = np.arange(pmfs.shape[1]) == 0
        pmfs = np.where(is_valid[:, None], pmfs, always_zero)

    pmfs = np.where(pmfs < NEGLIGIBLE, 0, pmfs)
    probabilities = csr_array(pmfs / pmfs.sum(1, keepdims=True))
    outcomes_by_group = np.diff(probabilities.indptr)
    check_size(outcomes_by_group[groups].sum(dtype=float))
    return probabilities[groups], is_valid[groups]


def binomial_pmf(k: np.ndarray, n: np.ndarray, p: float | np.ndarray) -> np.ndarray:
    """Return `P(Binomial(n, p) = k)`. The arguments broadcast."""
    from scipy.special import gammaln, xlog1py, xlogy

    failures = np.maximum(n - k, 0)
    log_coefficient = gammaln(n + 1) - gammaln(k + 1) - gammaln(failures + 1)
    log_pmf = log_coefficient + xlogy(k, p) + xlog1py(failures, -p)
    return np.exp(np.where(k <= n, log_pmf, -np.inf))
