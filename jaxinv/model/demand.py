"""Demand in one period, as a probability mass function on 0, 1, 2, ..."""

import math

import jax.numpy as jnp
import numpy as np

from jaxinv.model.checks import MAX_DEMAND, Values, as_values, check_range, is_traced
from jaxinv.model.pytree import Pytree

__all__ = ["Demand", "binomial", "empirical", "geometric", "negbin", "parse", "pmf", "poisson"]

TAIL = 1e-14  # an endless distribution is cut where less than this lies beyond


class Demand(Pytree):
    """`pmf[k]` is the probability that `k` customers come in a period."""

    pmf: Values

    def __post_init__(self) -> None:
        masses = as_values(self.pmf)
        if np.ndim(masses) != 1 or not 1 <= len(masses) <= MAX_DEMAND + 1:
            raise ValueError(f"a pmf must be a list of 1 to {MAX_DEMAND + 1:,} probabilities")
        if not is_traced(masses):
            check_range("a probability in the pmf", masses, 0, 1)
            masses = np.asarray(masses, np.float64)
            if abs(masses.sum() - 1) > 1e-5:
                raise ValueError(f"the pmf must sum to 1, not {masses.sum():.8g}")
            masses = masses / masses.sum()
        object.__setattr__(self, "pmf", masses)

    @property
    def mean(self) -> Values:
        return (self.pmf * self._support).sum(-1)

    @property
    def variance(self) -> Values:
        return (self.pmf * (self._support - self.mean) ** 2).sum(-1)

    @property
    def _support(self) -> Values:
        return np.arange(self.pmf.shape[-1], dtype=self.pmf.dtype)

    def quantile(self, probability: float) -> int:
        """The least `k` with `P(D <= k) >= probability`."""
        check_range("probability", probability, 0, 1)
        reached = np.searchsorted(np.cumsum(self.pmf), probability - 1e-13)
        return int(min(reached, np.flatnonzero(self.pmf)[-1]))

    def over(self, periods: int) -> "Demand":
        """Total demand in `periods` periods, by FFT: right to about 1e-15 in each mass."""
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
        return Demand((jnp if is_traced(self) else np).pad(self.pmf, (0, room))) if room else self


def pmf(probabilities: Values) -> Demand:
    """Demand `k` has probability `probabilities[k]`."""
    return Demand(probabilities)


def empirical(sample: Values) -> Demand:
    """Each value of `sample` is equally likely."""
    check_range("demand in the sample", as_values(sample), 0, MAX_DEMAND, whole=True)
    values = np.asarray(sample).astype(np.int64).ravel()
    if values.size == 0:
        raise ValueError("the sample of demand is empty")
    return Demand(np.bincount(values) / values.size)


def poisson(mean: float) -> Demand:
    """`P(k) = exp(-mean) mean^k / k!`"""
    check_range("mean demand", mean, 0, MAX_DEMAND)
    return _from_moments(float(mean), float(mean))


def binomial(n: int, p: float) -> Demand:
    """Each of `n` customers comes with probability `p`."""
    check_range("binomial n", n, 0, MAX_DEMAND, whole=True)
    check_range("binomial p", p, 0, 1)
    if p == 1:
        return empirical([n])
    k = np.arange(int(n))
    return _from_ratios((n - k) / (k + 1) * p / (1 - p))


def geometric(mean: float) -> Demand:
    """`P(k) = (1 - a) a^k` from `k = 0`, with `a = mean / (1 + mean)`."""
    check_range("mean demand", mean, 0, MAX_DEMAND)
    return _from_moments(float(mean), float(mean * (1 + mean)))


def negbin(mean: float, variance: float) -> Demand:
    """Negative binomial; Poisson when the variance equals the mean."""
    check_range("mean demand", mean, 0, MAX_DEMAND)
    check_range("negbin variance", variance)
    if variance < mean:
        raise ValueError(f"negbin variance ({variance:g}) must be at least its mean ({mean:g})")
    if mean == 0 and variance > 0:
        raise ValueError("demand with mean 0 cannot have a positive variance")
    return _from_moments(float(mean), float(variance))


_SPECS = "poisson:MEAN, binomial:N,P, geometric:MEAN, negbin:MEAN,VARIANCE or pmf:P0,P1,..."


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
        case "pmf", [_, *_]:
            return pmf(numbers)
    raise ValueError(f"cannot read the demand {spec!r}: write {_SPECS}")


def _from_moments(mean: float, variance: float) -> Demand:
    """Poisson, geometric and negative binomial all have `P(k+1) / P(k) = (a k + b) / (k + 1)`."""
    if mean == 0:
        return empirical([0])
    a, b = 1 - mean / variance, mean**2 / variance
    reach = mean + 12 * math.sqrt(variance) + 40 * variance / mean
    if reach > 4 * MAX_DEMAND:
        raise ValueError(f"this demand reaches past the limit of {MAX_DEMAND:,} units a period")
    k = np.arange(int(reach))
    return _from_ratios((a * k + b) / (k + 1))


def _from_ratios(ratios: np.ndarray) -> Demand:
    with np.errstate(divide="ignore"):
        logs = np.concatenate([[0], np.cumsum(np.log(ratios))])
    return _trimmed(np.exp(logs - logs.max()))


def _trimmed(weights: np.ndarray) -> Demand:
    beyond = np.cumsum(weights[::-1])[::-1] / weights.sum()
    kept = weights[beyond >= TAIL]
    if len(kept) > MAX_DEMAND + 1:
        raise ValueError(f"this demand reaches past the limit of {MAX_DEMAND:,} units")
    return Demand(kept / kept.sum())
