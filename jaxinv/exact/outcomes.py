"""The outcomes of one random number with their probabilities, for many histories at once."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxinv.core.checks import MAX_UNITS, Values
from jaxinv.core.demand import Demand
from jaxinv.exact.histories import distinct
from jaxinv.simulate.sites import PMF_TOLERANCE, Site

if TYPE_CHECKING:  # SciPy is slow to load, and most commands need none of it
    from scipy.sparse import csr_array

NEGLIGIBLE = 1e-16  # an outcome with less probability is left out, as float64 would lose it


class Draw(NamedTuple):
    """One number of a call on chance."""

    is_thinning: bool
    fixed: np.ndarray | None  # its pmf or its probability, unless that depends on the history


def draws_of(
    sites: Sequence[Site], arguments: Sequence[Demand | Values | None], period: int
) -> Iterator[Draw]:
    """In the order in which a step asks for them, given the arguments of its fixed calls."""
    for site, argument in zip(sites, arguments, strict=True):
        if isinstance(argument, Demand):
            pmfs = np.asarray(argument.table, float)
            pmfs = pmfs.reshape(*argument.pmf.shape[:-1], argument.length, -1)
            argument = pmfs[..., period % argument.length, :]
            argument = np.broadcast_to(argument, (*site.shape, argument.shape[-1]))
        elif argument is not None:
            argument = np.broadcast_to(np.asarray(argument, float), site.shape)
        for at in np.ndindex(site.shape):
            yield Draw(site.method == "thin", None if argument is None else np.array(argument[at]))


def outcomes_of(
    draw: Draw, arguments: Sequence[Values], rows: int, reserve: Callable[[float], None]
) -> tuple["csr_array", np.ndarray]:
    """The distribution of a draw after each history.

    Args:
        draw: what is drawn.
        arguments: those that vary, with a row for each history: a pmf, or `n` and then `p`.
        rows: the number of histories.
        reserve: is told how many outcomes there will be, before they are stored.

    Returns:
        The probabilities, `[history, outcome]`; and for each history, whether its arguments are
        valid. If they are not, its outcome is 0.
    """
    from scipy.sparse import csr_array

    examples, groups = distinct(arguments, rows)
    given = [np.asarray(x[examples], float) for x in arguments]
    if draw.fixed is not None:
        given.append(np.broadcast_to(draw.fixed, (len(examples), *draw.fixed.shape)))
    if draw.is_thinning:
        n, p = given
        is_valid = (n >= 0) & (n <= MAX_UNITS) & (n % 1 == 0) & (p >= 0) & (p <= 1)
        n, p = np.where(is_valid, n, 0)[:, None], np.where(is_valid, p, 0)[:, None]
        reserve(len(n) * (n.max() + 1))
        masses = binomial_pmf(np.arange(n.max() + 1), n, p)
    else:
        (masses,) = given
        is_valid = (masses >= 0).all(1) & (abs(masses.sum(1) - 1) <= PMF_TOLERANCE)
        masses = np.where(is_valid[:, None], masses, np.arange(masses.shape[1]) == 0)
    masses = np.where(masses < NEGLIGIBLE, 0, masses)
    table = csr_array(masses / masses.sum(1, keepdims=True))
    reserve(np.diff(table.indptr)[groups].sum(dtype=float))
    return table[groups], is_valid[groups]


def binomial_pmf(k: np.ndarray, n: np.ndarray, p: float | np.ndarray) -> np.ndarray:
    """The probability that `k` of `n` are kept. The arguments broadcast."""
    from scipy.special import gammaln, xlog1py, xlogy

    rest = np.maximum(n - k, 0)
    ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(rest + 1)
    return np.exp(np.where(k <= n, ways + xlogy(k, p) + xlog1py(rest, -p), -np.inf))
