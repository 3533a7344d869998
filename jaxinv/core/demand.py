"""Distributions of the demand in one period.

Every distribution is stored in the same way, as a finite probability mass function (pmf) on
0, 1, 2, ... The simulator samples from that table, the exact solver sums over it, and the
relaxation differentiates with respect to it, so none of them needs to know the family.

A distribution with unbounded support is cut where the remaining probability is negligible. With
concrete parameters, the pmf is computed by NumPy in float64 and the cut is found automatically.
With traced parameters its length cannot depend on their values, so the caller gives a `bound`.

Demand that varies over time is in `jaxinv.core.changing`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import (
    MAX_DEMAND,
    Number,
    Values,
    array_module,
    as_values,
    check_count,
    check_range,
    check_shape,
    is_traced,
    is_within,
)
from jaxinv.core.display import short_repr
from jaxinv.core.pytree import Pytree, unchecked

# An unbounded distribution is cut where less than this probability lies beyond. That is about 50
# times float64's rounding error in a sum of 1, so a longer tail would be lost in rounding.
TAIL = 1e-14
# The most probability that the value at a `bound` may have. It is a judgement, close to the
# resolution of the simulator's sampling, which is 2**-31.
MAX_MASS_AT_BOUND = 1e-9
# How far from 1 the sum of a pmf may be. Both are judgements that allow for float32's rounding. A
# concrete pmf is then rescaled, and a traced one is used as it is.
SUM_TOLERANCE, TRACED_SUM_TOLERANCE = 1e-5, 1e-4
# A cumulative sum in float64 may fall this far short of a probability that it equals in theory.
QUANTILE_SLACK = 1e-13


@runtime_checkable
class Distribution(Protocol):
    """A frozen `scipy.stats` distribution, or any other object with a `cdf`."""

    def cdf(self, x: np.ndarray, /) -> np.ndarray: ...


class Demand(Pytree):
    """The distribution of demand in one period, as a probability mass function on 0, 1, 2, ...

        P(D = k) = pmf[k]

    The functions of `jaxinv.demand`, such as `poisson` and `empirical`, return instances. So does
    `demand.season`, whose `pmf`, `mean` and `variance` are those of a period picked at random, and
    `demand.stack`, whose `pmf` has a row for each of several demands.

    Args:
        pmf: The probabilities, in any form that `demand.pmf` takes. They are stored as an array.

    Examples:
        >>> import jaxinv as ji
        >>> demand = ji.demand.poisson(10)
        >>> demand
        Demand(mean=10, variance=10)

        The 0.95-quantile of the demand in three periods is a base-stock level for lead time 2.

        >>> demand.over(3).quantile(0.95)
        39
    """

    pmf: Any

    def __post_init__(self) -> None:
        masses: Values = _as_masses(self.pmf)
        check_shape("a pmf must be a list of probabilities", masses, None)
        check_count("the length of a pmf", len(masses), 1, MAX_DEMAND + 1)
        if not is_traced(masses):
            check_range("a probability in the pmf", masses, 0, 1)
            masses = np.asarray(masses, np.float64)
            if abs(masses.sum() - 1) > SUM_TOLERANCE:
                raise ValueError(f"the pmf must sum to 1, not {masses.sum():.8g}")
            masses = masses / masses.sum()
        object.__setattr__(self, "pmf", masses)

    def __repr__(self) -> str:
        is_single = isinstance(self.pmf, np.ndarray) and self.pmf.ndim == 1
        return short_repr(self, "mean", "variance") if is_single else short_repr(self, "pmf")

    @property
    def mean(self) -> Array:
        """The mean demand in a period. For a stack it is a vector."""
        return (self.pmf * self._support).sum(-1)

    @property
    def variance(self) -> Array:
        """The variance of the demand in a period. For a stack it is a vector."""
        return (self.pmf * (self._support - self.mean[..., None]) ** 2).sum(-1)

    @property
    def table(self) -> Array:
        """Internal: the pmf; or for a season, each period's pmf, as `(length, outcomes)`."""
        return self.pmf

    @property
    def length(self) -> int:
        """The number of periods in the season, or 1 if demand is not seasonal."""
        return 1

    @property
    def phases(self) -> list["Demand"]:
        """The distribution in each period of the season, as a list of `length` demands."""
        self._refuse_stack("phases")
        return [unchecked(Demand, {"pmf": row}) for row in self.table.reshape(self.length, -1)]

    @property
    def peak(self) -> "Demand":
        """The distribution in the season's busiest period, by mean plus two standard deviations."""
        return max(self.phases, key=lambda phase: float(phase.mean + 2 * phase.variance**0.5))

    def quantile(self, probability: float) -> int:
        """Return the smallest `k` with `P(D <= k) >= probability`.

        Args:
            probability: A concrete number from 0 to 1.

        Returns:
            The quantile. It is at most the largest demand that has a positive probability.
        """
        check_range("probability", probability, 0, 1)
        self._refuse_stack("quantile")
        quantile = np.searchsorted(np.cumsum(self.pmf), probability - QUANTILE_SLACK)
        return int(min(quantile, np.flatnonzero(self.pmf)[-1]))

    def peak_quantile(self, probability: Number) -> Array:
        """Return the largest `quantile` over the periods of a season.

        Unlike `quantile`, it also works on a stack and on traced values, so it suits a model's
        `action_limits`.

        Args:
            probability: A number from 0 to 1.

        Returns:
            An int32 number, or a vector for a stack.
        """
        xp = array_module(self, probability)
        pmfs = self.table.reshape(*self.pmf.shape[:-1], self.length, -1)
        is_below = xp.cumsum(pmfs, -1) < probability - QUANTILE_SLACK
        return is_below.sum(-1, dtype=np.int32).max(-1)

    def over(self, periods: int) -> "Demand":
        """Return the distribution of the total demand in several periods, such as a lead time.

        The convolution is done by FFT, so each probability is right to about 1e-15.

        Args:
            periods: The number of independent periods to add up.

        Returns:
            The distribution of their sum.

        Raises:
            ValueError: For a season or a stack, or if the total can pass the limit on demand.
        """
        self._refuse_stack("over")
        # Twelve standard deviations cover a nearly normal sum, and four pmfs a long-tailed one.
        sd = math.sqrt(periods * self.variance)
        reach = int(periods * self.mean + 12 * sd) + 4 * len(self.pmf)
        size = min(periods * (len(self.pmf) - 1) + 1, reach)
        if size > 4 * (MAX_DEMAND + 1):
            raise ValueError(f"demand over {periods} periods reaches past {MAX_DEMAND:,} units")
        masses = np.fft.irfft(np.fft.rfft(self.pmf, 2 * size) ** periods)[:size]
        rounding_noise = 1e-15 * periods * masses.max()
        return _cut_tail(np.where(masses > rounding_noise, masses, 0))

    def padded(self, size: int = 64) -> "Demand":
        """Internal: return the same distribution, with zeros appended to its pmf.

        JAX compiles anew for each shape, so demands padded to one length share compiled code.

        Args:
            size: The least length of the new pmf. The length is rounded up to a power of two.

        Returns:
            The padded distribution.
        """
        length = len(self.pmf)
        new_length = 1 << (max(length, size) - 1).bit_length()
        zeros = np.zeros(new_length - length, self.pmf.dtype)
        return unchecked(Demand, {"pmf": array_module(self.pmf).append(self.pmf, zeros)})

    @property
    def _support(self) -> np.ndarray:
        """The values 0, 1, 2, ..., with as many axes as the pmf."""
        *batch, size = self.pmf.shape
        return np.arange(size, dtype=self.pmf.dtype).reshape(*[1] * len(batch), size)

    def _fields_are_valid(self) -> Array:
        total = self.pmf.sum(), 1 - TRACED_SUM_TOLERANCE, 1 + TRACED_SUM_TOLERANCE
        return is_within((self.pmf, 0, 1), total)

    def _refuse_stack(self, method: str) -> None:
        check_shape(f"`{method}` takes one demand, not a stack", self.pmf, None)


def pmf(probabilities: Number | Sequence[float] | Mapping[int, float] | Distribution) -> Demand:
    """Return the demand with the given probabilities.

        P(D = k) = probabilities[k]

    Args:
        probabilities: A list or an array that starts at demand 0; or a dict or a pandas Series from
            demands to probabilities; or a frozen `scipy.stats` distribution. A continuous
            distribution is rounded to the nearest unit, as in `normal`.

    Returns:
        The distribution.

    Raises:
        ValueError: If a probability is negative, or they do not sum to 1.

    Examples:
        >>> import jaxinv as ji
        >>> ji.demand.pmf({0: 0.5, 4: 0.5})
        Demand(mean=2, variance=4)
    """
    return Demand(probabilities)


def empirical(sample: Number | Sequence[float]) -> Demand:
    """Return the empirical distribution of a sample of demands.

        P(D = k) = (number of observations equal to k) / (number of observations)

    Sales understate demand in periods with a stock-out. For such data, use `fit_sales`.

    Args:
        sample: Whole numbers from 0, in an array of any shape.

    Returns:
        The distribution.

    Examples:
        >>> import jaxinv as ji
        >>> ji.demand.empirical([0, 2, 2, 3]).pmf.tolist()
        [0.25, 0.0, 0.5, 0.25]
    """
    check_range("demand in the sample", as_values(sample), 0, MAX_DEMAND, whole=True)
    values = np.asarray(sample).astype(np.int64).ravel()
    if values.size == 0:
        raise ValueError("the sample of demand is empty")
    return Demand(np.bincount(values) / values.size)


def poisson(mean: Number, *, bound: int | None = None) -> Demand:
    """Return Poisson demand, whose variance equals its mean.

        P(D = k) = exp(-mean) mean^k / k!

    Args:
        mean: The mean demand in a period.
        bound: The largest demand to allow for, which fixes the length of the pmf. It is needed
            only if a parameter is traced by `jax.jit` or `jax.vmap`. If demand reaches the bound
            with a probability of 1e-9 or more, a traced pmf is NaN and a concrete one raises.

    Returns:
        The distribution, cut where less than 1e-14 of the probability lies beyond.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxinv as ji
        >>> ji.demand.poisson(10).quantile(0.9)
        14
        >>> demands = jax.vmap(lambda mean: ji.demand.poisson(mean, bound=63))(jnp.array([5, 10]))
        >>> demands.pmf.shape
        (2, 64)
    """
    return negbin(mean, mean, bound=bound)


def geometric(mean: Number, *, bound: int | None = None) -> Demand:
    """Return geometric demand on 0, 1, 2, ..., whose variance is `mean * (1 + mean)`.

        P(D = k) = (1 - a) a^k,  where a = mean / (1 + mean)

    Args:
        mean: The mean demand in a period.
        bound: The largest demand to allow for, if `mean` is traced. See `poisson`.

    Returns:
        The distribution.
    """
    check_range("mean demand", mean, 0, MAX_DEMAND)
    return negbin(mean, mean * (1.0 + mean), bound=bound)


def negbin(mean: Number, variance: Number, *, bound: int | None = None) -> Demand:
    """Return negative binomial demand, the usual choice if demand varies more than a Poisson.

        P(D = k) = C(k + r - 1, k) p^r (1 - p)^k
        where p = mean / variance and r = mean p / (1 - p)

    If the variance equals the mean, it is the Poisson distribution.

    Args:
        mean: The mean demand in a period.
        variance: The variance, which must be at least the mean.
        bound: The largest demand to allow for, if a parameter is traced. See `poisson`.

    Returns:
        The distribution.

    Examples:
        >>> import jaxinv as ji
        >>> ji.demand.negbin(10, 30)
        Demand(mean=10, variance=30)
    """
    check_range("mean demand", mean, 0, MAX_DEMAND)
    check_range("negbin variance", variance)
    mean, variance = _as_scalar(mean), _as_scalar(variance)
    if not is_traced(mean, variance):
        if variance < mean:
            raise ValueError(f"negbin variance ({variance:g}) must be at least its mean ({mean:g})")
        if mean == 0 and variance > 0:
            raise ValueError("demand with mean 0 cannot have a positive variance")
    p = (mean + 1e-30) / (variance + 1e-30)
    # The tail falls like (1 - p)^k, so a further 40 / p units shrink it by exp(-40), below `TAIL`.
    k = _values_below(bound, mean + 12 * variance**0.5 + 40 / p)
    ratios = ((1 - p) * k + mean * p) / (k + 1)  # P(k + 1) / P(k), which also holds at p = 1
    return _from_weights(from_ratios(ratios), bound, (mean >= 0) & (variance >= mean))


def binomial(n: float, p: Number) -> Demand:
    """Return binomial demand: each of `n` potential customers buys with probability `p`.

        P(D = k) = C(n, k) p^k (1 - p)^(n - k)

    Args:
        n: A whole number, which cannot be traced.
        p: A probability.

    Returns:
        The distribution, whose mean is `n p` and whose variance is `n p (1 - p)`.
    """
    check_range("binomial n", n, 0, MAX_DEMAND, whole=True)
    check_range("binomial p", p, 0, 1)
    p, k = _as_scalar(p), np.arange(int(n) + 1.0)
    ratios = (n - k) / (k + 1) * p / (1 - p + 1e-30)  # P(k + 1) / P(k)
    return _from_weights(from_ratios(ratios), None, (p >= 0) & (p <= 1))


def normal(mean: Number, sd: Number, *, bound: int | None = None) -> Demand:
    """Return normal demand, rounded to the nearest unit.

        D = max(round(X), 0),  where X ~ Normal(mean, sd^2)

    Negative values count as 0, which raises the mean if it is not well above `sd`.

    Args:
        mean: The mean of `X`.
        sd: The standard deviation of `X`.
        bound: The largest demand to allow for, if a parameter is traced. See `poisson`.

    Returns:
        The distribution.
    """
    from jax.scipy.special import ndtr as traced_ndtr
    from scipy.special import ndtr

    check_range("mean demand", mean, 0, MAX_DEMAND)
    check_range("the standard deviation", sd)
    mean, sd = _as_scalar(mean), _as_scalar(sd)
    edges = _upper_edges(bound, mean + 8 * sd + 1)  # P(X > mean + 8 sd) = 6e-16 is below `TAIL`
    cdf = traced_ndtr if is_traced(mean, sd) else ndtr
    survival = cdf((mean - edges) / (sd + 1e-12))
    return _from_weights(_masses_between(survival), bound, (mean >= 0) & (sd >= 0))


def gamma(mean: Number, sd: Number, *, bound: int | None = None) -> Demand:
    """Return gamma-distributed demand, rounded to the nearest unit.

        D = round(X),  where X ~ Gamma(shape = (mean / sd)^2, scale = sd^2 / mean)

    Args:
        mean: The mean of `X`, which must be positive.
        sd: The standard deviation of `X`, which must be positive.
        bound: The largest demand to allow for, if a parameter is traced. See `poisson`.

    Returns:
        The distribution.
    """
    from jax.scipy.special import gammaincc as traced_gammaincc
    from scipy.special import gammaincc

    check_range("mean demand", mean, 1e-9, MAX_DEMAND)
    check_range("the standard deviation", sd, 1e-9)
    mean, sd = _as_scalar(mean), _as_scalar(sd)
    scale = sd**2 / mean
    # The tail falls like exp(-x / scale), and exp(-36) is below `TAIL`.
    scaled_edges = _upper_edges(bound, mean + 8 * sd + 36 * scale + 1) / scale
    upper_gamma = traced_gammaincc if is_traced(mean, sd) else gammaincc
    survival = upper_gamma(mean / scale, scaled_edges)
    return _from_weights(_masses_between(survival), bound, (mean > 0) & (sd > 0))


def uniform(low: float, high: float) -> Demand:
    """Return demand that is uniform on the whole numbers from `low` to `high`.

        P(D = k) = 1 / (high - low + 1),  for low <= k <= high

    Args:
        low: The smallest demand, a whole number from 0.
        high: The largest demand, a whole number from `low`.

    Returns:
        The distribution.
    """
    check_range("the low end of uniform demand", low, 0, MAX_DEMAND, whole=True)
    check_range("the high end of uniform demand", high, int(low), MAX_DEMAND, whole=True)
    return Demand((np.arange(high + 1) >= low) / (high - low + 1))


_SPECS = (
    "poisson:MEAN, binomial:N,P, geometric:MEAN, negbin:MEAN,VARIANCE, normal:MEAN,SD, "
    "gamma:MEAN,SD, uniform:LOW,HIGH"
)


def parse(spec: str) -> Demand:
    """Return the distribution that a spelling such as `poisson:10` names.

    The public `jaxinv.demand.parse`, which also reads seasons, calls this for each period.
    """
    name, _, text = spec.partition(":")
    try:
        numbers = [float(number) for number in text.split(",")]
    except ValueError:
        numbers = []
    match name.strip().lower(), numbers:
        case "poisson", [mean]:
            return poisson(mean)
        case "binomial", [n, p]:
            return binomial(n, p)
        case "geometric", [mean]:
            return geometric(mean)
        case "negbin", [mean, variance]:
            return negbin(mean, variance)
        case "normal", [mean, sd]:
            return normal(mean, sd)
        case "gamma", [mean, sd]:
            return gamma(mean, sd)
        case "uniform", [low, high]:
            return uniform(low, high)
        case "pmf", [_, *_]:
            return pmf(numbers)
    raise ValueError(f"cannot read the demand {spec!r}: write {_SPECS} or pmf:P0,P1,...")


def from_ratios(ratios: Values) -> Array:
    """Return the unnormalized pmf of a unimodal distribution, from its successive ratios.

    The logarithms of the ratios are summed outward from the mode, whose weight is 1. This cannot
    overflow, and it keeps the most digits where the probability is largest.

    Args:
        ratios: `P(k + 1) / P(k)` for `k = 0, ..., n - 1`.

    Returns:
        Weights proportional to `P(0), ..., P(n)`.
    """
    xp = array_module(ratios)
    logs = xp.log(xp.maximum(ratios, 1e-37))  # near the smallest normal float32
    zero = xp.zeros(1, ratios.dtype)
    fall_from_mode = xp.cumsum(xp.minimum(logs, 0))
    rise_to_mode = xp.cumsum(xp.maximum(logs, 0)[::-1])[::-1]
    return xp.exp(xp.concatenate([zero, fall_from_mode]) - xp.concatenate([rise_to_mode, zero]))


def _as_masses(probabilities: Any) -> Array:
    """Convert any argument of `pmf` to an array of probabilities, indexed by demand."""
    if isinstance(probabilities, Distribution):
        return _discretize(probabilities)
    if hasattr(probabilities, "items") and np.ndim(probabilities) <= 1:  # a mapping, or a Series
        pairs = list(probabilities.items()) or [(0, 0)]
        demands, masses = map(as_values, zip(*pairs, strict=True))
        check_range("a demand in the pmf", demands, 0, MAX_DEMAND, whole=True)
        check_range("a probability in the pmf", masses, 0, 1)
        if is_traced(masses):
            return jax.numpy.bincount(demands.astype(int), masses, length=int(demands.max()) + 1)
        probabilities = np.bincount(demands.astype(int), masses)
    return as_values(probabilities)


def _discretize(distribution: Distribution) -> Array:
    """Return the pmf of a `scipy.stats` distribution, rounded to the nearest unit."""
    reach = 64
    while distribution.cdf(np.array(reach)) < 1 - TAIL and reach <= MAX_DEMAND:
        reach *= 2
    k = np.arange(reach + 1)
    cdf = distribution.cdf(k + 0.5)
    if not cdf[-1] >= 1 - TAIL:  # which is also true of NaN
        raise ValueError(f"this distribution is invalid, or reaches past {MAX_DEMAND:,} units")
    mass_function = None if hasattr(distribution, "pdf") else getattr(distribution, "pmf", None)
    if mass_function is not None and abs(mass_function(k).sum() - 1) > 1e-6:
        raise ValueError("a discrete distribution of demand must lie on 0, 1, 2, ...")
    return _cut_tail(np.diff(cdf, prepend=0).clip(0)).pmf


def _as_scalar(parameter: Number) -> Array:
    check_shape("a parameter of demand must be one number: sweep it with jax.vmap", parameter)
    return array_module(parameter).asarray(parameter).astype(float)


def _values_below(bound: int | None, reach: Array) -> np.ndarray:
    """Return 0, 1, 2, ... below the user's `bound`, or else below the family's own `reach`."""
    if bound is not None:
        return np.arange(float(check_count("bound", bound, 1, MAX_DEMAND)))
    if is_traced(reach):
        reach = jax.lax.stop_gradient(reach)  # under `jax.grad` alone, this makes it concrete
    if is_traced(reach):
        raise ValueError("traced demand needs a bound on its size, as in poisson(mean, bound=100)")
    if reach > 4 * MAX_DEMAND:
        raise ValueError(f"this demand reaches past the limit of {MAX_DEMAND:,} units a period")
    return np.arange(float(int(reach)))


def _upper_edges(bound: int | None, reach: Array) -> np.ndarray:
    """Return 0.5, 1.5, ...: the upper ends of the intervals that round to 0, 1, ..., `bound`."""
    edges = _values_below(bound, reach) + 0.5
    return np.append(edges, edges[-1] + 1)


def _masses_between(survival: Values) -> Array:
    """Return the probability of each interval, from `P(X > edge)` at the `_upper_edges`."""
    xp = array_module(survival)
    return xp.maximum(-xp.diff(survival, prepend=1.0), 0)


def _from_weights(weights: Values, bound: int | None, is_valid: Values) -> Demand:
    """Normalize `weights`. Traced ones become NaN if they are invalid or reach the `bound`."""
    fits = bound is None or weights[-1] < MAX_MASS_AT_BOUND * weights.sum()
    if is_traced(weights):
        return Demand(jax.numpy.where(is_valid & fits, weights / weights.sum(), np.nan))
    if not fits:
        raise ValueError(f"this demand is too likely to pass its bound of {bound}: raise the bound")
    return _cut_tail(np.asarray(weights))


def _cut_tail(weights: np.ndarray) -> Demand:
    """Normalize `weights`, after dropping the tail that holds less than `TAIL` of their sum."""
    tail_probability = np.cumsum(weights[::-1])[::-1] / weights.sum()
    kept = weights[tail_probability >= TAIL]
    if len(kept) > MAX_DEMAND + 1:
        raise ValueError(f"this demand reaches past the limit of {MAX_DEMAND:,} units")
    return Demand(kept / kept.sum())
