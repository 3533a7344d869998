"""Demand in one period, as a probability mass function on 0, 1, 2, ..."""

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
from jaxinv.core.display import brief
from jaxinv.core.pytree import Pytree, unchecked

TAIL = 1e-14  # an endless distribution is cut where less than this lies beyond
TRACED_TAIL = 1e-9  # the most probability that a `bound` may have


@runtime_checkable
class Distribution(Protocol):
    """A frozen `scipy.stats` distribution."""

    def cdf(self, x: np.ndarray, /) -> np.ndarray: ...


class Demand(Pytree):
    """`pmf[k]` is the probability that `k` customers come in a period."""

    pmf: Any  # given as for `pmf`, and held as an array

    def __post_init__(self) -> None:
        masses: Values = _masses_of(self.pmf)
        check_shape("a pmf must be a list of probabilities", masses, None)
        check_count("the length of a pmf", len(masses), 1, MAX_DEMAND + 1)
        if not is_traced(masses):
            check_range("a probability in the pmf", masses, 0, 1)
            masses = np.asarray(masses, np.float64)
            if abs(masses.sum() - 1) > 1e-5:
                raise ValueError(f"the pmf must sum to 1, not {masses.sum():.8g}")
            masses = masses / masses.sum()
        object.__setattr__(self, "pmf", masses)

    def _fields_are_valid(self) -> Array:
        return is_within((self.pmf, 0, 1), (self.pmf.sum(), 1 - 1e-4, 1 + 1e-4))

    def __repr__(self) -> str:
        is_one = isinstance(self.pmf, np.ndarray) and self.pmf.ndim == 1
        return brief(self, "mean", "variance") if is_one else brief(self, "pmf")

    @property
    def mean(self) -> Array:
        return (self.pmf * self._support).sum(-1)

    @property
    def variance(self) -> Array:
        return (self.pmf * (self._support - self.mean[..., None]) ** 2).sum(-1)

    @property
    def table(self) -> Array:
        """The pmf, or one for each period of a season."""
        return self.pmf

    @property
    def length(self) -> int:
        """Of the season; 1 if there is none."""
        return 1

    @property
    def phases(self) -> list["Demand"]:
        """The steady demand of each period of the season."""
        self._check_is_one("phases")
        return [unchecked(Demand, {"pmf": x}) for x in self.table.reshape(self.length, -1)]

    @property
    def peak(self) -> "Demand":
        return max(self.phases, key=lambda x: float(x.mean + 2 * x.variance**0.5))

    def peak_quantile(self, probability: Number) -> Array:
        """The greatest `quantile` among the periods of a season. It may be traced, or a stack."""
        xp, pmfs = array_module(self, probability), self.table
        pmfs = pmfs.reshape(*self.pmf.shape[:-1], self.length, -1)
        return (xp.cumsum(pmfs, -1) < probability - 1e-13).sum(-1, dtype=np.int32).max(-1)

    @property
    def _support(self) -> np.ndarray:
        *batch, size = self.pmf.shape
        return np.arange(size, dtype=self.pmf.dtype).reshape(*[1] * len(batch), size)

    def _check_is_one(self, method: str) -> None:
        check_shape(f"`{method}` takes one demand, not a stack", self.pmf, None)

    def quantile(self, probability: float) -> int:
        """The least `k` with `P(D <= k) >= probability`."""
        check_range("probability", probability, 0, 1)
        self._check_is_one("quantile")
        reached = np.searchsorted(np.cumsum(self.pmf), probability - 1e-13)
        return int(min(reached, np.flatnonzero(self.pmf)[-1]))

    def over(self, periods: int) -> "Demand":
        """Total demand in `periods` periods, by FFT: right to about 1e-15 in each mass."""
        self._check_is_one("over")
        size = periods * (len(self.pmf) - 1) + 1
        spread = math.sqrt(periods * self.variance)
        size = min(size, int(periods * self.mean + 12 * spread) + 4 * len(self.pmf))
        if size > 4 * (MAX_DEMAND + 1):
            raise ValueError(f"demand over {periods} periods reaches past {MAX_DEMAND:,} units")
        masses = np.fft.irfft(np.fft.rfft(self.pmf, 2 * size) ** periods)[:size]
        return _trimmed(np.where(masses > 1e-15 * periods * masses.max(), masses, 0))

    def padded(self, size: int = 64) -> "Demand":
        """The same demand on at least `size` points, a power of two, to share compiled code."""
        length = len(self.pmf)
        room = (1 << (max(length, size) - 1).bit_length()) - length
        masses = array_module(self.pmf).append(self.pmf, np.zeros(room, self.pmf.dtype))
        return unchecked(Demand, {"pmf": masses})


def pmf(probabilities: Number | Sequence[float] | Mapping[int, float] | Distribution) -> Demand:
    """Demand `k` has probability `probabilities[k]`, by position, key or a Series' index.

    It takes a frozen `scipy.stats` distribution too. A continuous one is rounded, as in `normal`.
    """
    return Demand(probabilities)


def empirical(sample: Number | Sequence[float]) -> Demand:
    """Each value of `sample` is equally likely."""
    check_range("demand in the sample", as_values(sample), 0, MAX_DEMAND, whole=True)
    values = np.asarray(sample).astype(np.int64).ravel()
    if values.size == 0:
        raise ValueError("the sample of demand is empty")
    return Demand(np.bincount(values) / values.size)


def poisson(mean: Number, *, bound: int | None = None) -> Demand:
    """`P(k) = exp(-mean) mean^k / k!`

    Under `jit` or `vmap`, this and the other families need a `bound` on demand, which fixes the
    length of the pmf. If that cuts off any real chance, the pmf is NaN.
    """
    return negbin(mean, mean, bound=bound)


def geometric(mean: Number, *, bound: int | None = None) -> Demand:
    """`P(k) = (1 - a) a^k` from `k = 0`, with `a = mean / (1 + mean)`."""
    check_range("mean demand", mean, 0, MAX_DEMAND)
    return negbin(mean, mean * (1.0 + mean), bound=bound)


def negbin(mean: Number, variance: Number, *, bound: int | None = None) -> Demand:
    """Negative binomial; Poisson when the variance equals the mean."""
    check_range("mean demand", mean, 0, MAX_DEMAND)
    check_range("negbin variance", variance)
    mean, variance = _as_real(mean), _as_real(variance)
    if not is_traced(mean, variance):
        if variance < mean:
            raise ValueError(f"negbin variance ({variance:g}) must be at least its mean ({mean:g})")
        if mean == 0 and variance > 0:
            raise ValueError("demand with mean 0 cannot have a positive variance")
    share = (mean + 1e-30) / (variance + 1e-30)
    k = _support(bound, mean + 12 * variance**0.5 + 40 / share)
    ratios = ((1 - share) * k + mean * share) / (k + 1)
    return _of_weights(from_ratios(ratios), bound, (mean >= 0) & (variance >= mean))


def binomial(n: int, p: Number) -> Demand:
    """Each of `n` customers comes with probability `p`."""
    check_range("binomial n", n, 0, MAX_DEMAND, whole=True)
    check_range("binomial p", p, 0, 1)
    p, k = _as_real(p), np.arange(int(n) + 1.0)
    ratios = (n - k) / (k + 1) * p / (1 - p + 1e-30)
    return _of_weights(from_ratios(ratios), None, (p >= 0) & (p <= 1))


def normal(mean: Number, sd: Number, *, bound: int | None = None) -> Demand:
    """Rounded to the nearest unit; what falls below 0 is 0, which lifts the mean a little."""
    from jax.scipy.special import ndtr as traced_ndtr
    from scipy.special import ndtr

    check_range("mean demand", mean, 0, MAX_DEMAND)
    check_range("the standard deviation", sd)
    mean, sd = _as_real(mean), _as_real(sd)
    xp, edges = array_module(mean, sd), _support(bound, mean + 8 * sd + 1) + 0.5
    z = (mean - np.append(edges, edges[-1] + 1)) / (sd + 1e-12)
    above = (ndtr if xp is np else traced_ndtr)(z)
    return _of_weights(xp.maximum(-xp.diff(above, prepend=1.0), 0), bound, (mean >= 0) & (sd >= 0))


def gamma(mean: Number, sd: Number, *, bound: int | None = None) -> Demand:
    """A gamma distribution with this mean and standard deviation, rounded to the nearest unit."""
    from jax.scipy.special import gammaincc as traced_gammaincc
    from scipy.special import gammaincc

    check_range("mean demand", mean, 1e-9, MAX_DEMAND)
    check_range("the standard deviation", sd, 1e-9)
    mean, sd = _as_real(mean), _as_real(sd)
    xp, scale = array_module(mean, sd), sd**2 / mean
    edges = _support(bound, mean + 8 * sd + 36 * scale + 1) + 0.5
    scaled = np.append(edges, edges[-1] + 1) / scale
    above = (gammaincc if xp is np else traced_gammaincc)(mean / scale, scaled)
    return _of_weights(xp.maximum(-xp.diff(above, prepend=1.0), 0), bound, (mean > 0) & (sd > 0))


def uniform(low: int, high: int) -> Demand:
    """Each whole number from `low` to `high` is equally likely, both ends included."""
    check_range("the low end of uniform demand", low, 0, MAX_DEMAND, whole=True)
    check_range("the high end of uniform demand", high, int(low), MAX_DEMAND, whole=True)
    return Demand((np.arange(high + 1) >= low) / (high - low + 1))


_SPECS = (
    "poisson:MEAN, binomial:N,P, geometric:MEAN, negbin:MEAN,VARIANCE, normal:MEAN,SD, "
    "gamma:MEAN,SD, uniform:LOW,HIGH"
)


def parse(spec: str) -> Demand:
    """Demand from its spelling on the command line, such as `poisson:10`."""
    name, _, text = spec.partition(":")
    try:
        numbers = [float(number) for number in text.split(",")]
    except ValueError:
        numbers = []
    match name.strip().lower(), numbers:
        case "poisson", [mean]:
            return poisson(mean)
        case "binomial", [n, p]:
            return binomial(n, p)  # type: ignore[arg-type]
        case "geometric", [mean]:
            return geometric(mean)
        case "negbin", [mean, variance]:
            return negbin(mean, variance)
        case "normal", [mean, sd]:
            return normal(mean, sd)
        case "gamma", [mean, sd]:
            return gamma(mean, sd)
        case "uniform", [low, high]:
            return uniform(low, high)  # type: ignore[arg-type]
        case "pmf", [_, *_]:
            return pmf(numbers)
    raise ValueError(f"cannot read the demand {spec!r}: write {_SPECS} or pmf:P0,P1,...")


def _masses_of(given: Any) -> Array:
    if isinstance(given, Distribution):
        reach = 64
        while given.cdf(np.array(reach)) < 1 - TAIL and reach <= MAX_DEMAND:
            reach *= 2
        k = np.arange(reach + 1)
        below = given.cdf(k + 0.5)
        if not below[-1] >= 1 - TAIL:
            raise ValueError(f"this distribution is invalid, or reaches past {MAX_DEMAND:,} units")
        is_discrete = hasattr(given, "pmf") and not hasattr(given, "pdf")
        if is_discrete and abs(given.pmf(k).sum() - 1) > 1e-6:  # type: ignore[attr-defined]
            raise ValueError("a discrete distribution of demand must lie on 0, 1, 2, ...")
        return _trimmed(np.diff(below, prepend=0).clip(0)).pmf
    if hasattr(given, "items") and np.ndim(given) <= 1:  # a mapping, or a Series
        demands, masses = map(as_values, zip(*list(given.items()) or [(0, 0)], strict=True))
        check_range("a demand in the pmf", demands, 0, MAX_DEMAND, whole=True)
        check_range("a probability in the pmf", masses, 0, 1)
        if is_traced(masses):
            return jax.numpy.bincount(demands.astype(int), masses, length=int(demands.max()) + 1)
        given = np.bincount(demands.astype(int), masses)
    return as_values(given)


def _as_real(x: Number) -> Array:
    check_shape("a parameter of demand must be one number: sweep it with jax.vmap", x)
    return array_module(x).asarray(x).astype(float)


def _support(bound: int | None, reach: Array) -> np.ndarray:
    """From 0 to below the `bound`, or else the `reach`, which plain `jax.grad` leaves known."""
    if bound is not None:
        return np.arange(float(check_count("bound", bound, 1, MAX_DEMAND)))
    if is_traced(reach) and is_traced(reach := jax.lax.stop_gradient(reach)):
        raise ValueError("traced demand needs a bound on its size, as in poisson(mean, bound=100)")
    if reach > 4 * MAX_DEMAND:
        raise ValueError(f"this demand reaches past the limit of {MAX_DEMAND:,} units a period")
    return np.arange(float(int(reach)))


def from_ratios(ratios: Values) -> Array:
    """Weights with these ratios of each to the one before, for a distribution with one peak.

    Logarithms are summed from the peak outward, where the digits matter.
    """
    xp = array_module(ratios)
    logs, zero = xp.log(xp.maximum(ratios, 1e-37)), xp.zeros(1, ratios.dtype)
    falling, rising = xp.cumsum(xp.minimum(logs, 0)), xp.cumsum(xp.maximum(logs, 0)[::-1])[::-1]
    return xp.exp(xp.concatenate([zero, falling]) - xp.concatenate([rising, zero]))


def _of_weights(weights: Values, bound: int | None, is_valid: Values) -> Demand:
    fits = bound is None or weights[-1] < TRACED_TAIL * weights.sum()
    if is_traced(weights):
        return Demand(jax.numpy.where(is_valid & fits, weights / weights.sum(), np.nan))
    if not fits:
        raise ValueError(f"this demand has a real chance to pass its bound of {bound}")
    return _trimmed(np.asarray(weights))


def _trimmed(weights: np.ndarray) -> Demand:
    beyond = np.cumsum(weights[::-1])[::-1] / weights.sum()
    kept = weights[beyond >= TAIL]
    if len(kept) > MAX_DEMAND + 1:
        raise ValueError(f"this demand reaches past the limit of {MAX_DEMAND:,} units")
    return Demand(kept / kept.sum())
