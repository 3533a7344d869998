"""The likelihood of censored sales, by a forward-backward filter over the hidden backorders.

A shop sees its sales, and whether it closed each period with stock. It sees neither the demand `D`
nor the backorders `B`, the customers who are still waiting from earlier periods. This is a hidden
Markov model. With `f` the pmf of demand, `p` the patience, and `U` the customers left unserved:

    B[t] ~ Binomial(U[t - 1], p)    binomial thinning: each of the unserved stays, or leaves
    W[t] = B[t] + D[t]              the units wanted, where D[t] ~ f
    U[t] = W[t] - sales[t]

A period that closes with stock shows that `W = sales`, and leaves no backorders. A stock-out shows
only that `W >= sales`. So the history falls into independent *episodes*, each of which starts with
no backorders and ends with the next period that closes with stock. An episode of a single period
is an *uncensored* observation of demand, and is simply counted. The others go through the
forward-backward algorithm (Rabiner, 1989).

`expected_statistics` returns the log-likelihood, the expected count of each demand (the E-step of
EM), and the score and information. `em` maximises the likelihood with them.

The filter has a fixed number of *bins*, called `size` below, for demand and for backorders, and
twice as many for their sum. A bin is one unit, unless demand is too large for that. The bin width
is odd, so that bin `k` is centred on `k * bin_width` units.

`tuning.natively(function, *args)` is `function(*args)`, compiled in a faster way.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy
from scipy.special import comb

from jaxinv.core.checks import Values, array_module
from jaxinv.fit.linalg import dot, weighted_gram
from jaxinv.fit.pmf import tilt_features
from jaxinv.simulate import tuning
from jaxinv.simulate.tuning import at

TINY = 1e-30  # a floor on probabilities, so that impossible data do not divide by zero in float32


class SalesHistory(NamedTuple):
    """A sales history in the order of time. Each array has shape `(periods,)`.

    Attributes:
        sales: The units sold.
        sold_out: Whether the period closed with no stock.
        starts_episode: Whether the period is known to start with no backorders.
        usable: Whether the period was recorded, and so were all since the start of its episode.
    """

    sales: Array
    sold_out: Array
    starts_episode: Array
    usable: Array

    @property
    def uncensored(self) -> Array:
        """Whether each period's sales are exactly its demand."""
        return self.usable & self.starts_episode & ~self.sold_out


def sales_history(
    sales: Values, sold_out: Values, recorded: Values, starts_clear: bool | Array
) -> SalesHistory:
    """Finds the episodes of a history that may have gaps. It runs on NumPy or on JAX.

    After a gap the backorders are unknown, so periods are unusable until one has closed with stock.
    The same holds at the beginning, unless `starts_clear` says that nobody was waiting then.
    """
    xp = array_module(sold_out, recorded, starts_clear)
    running_max = np.maximum.accumulate if xp is np else lax.cummax
    starts_episode = xp.append(starts_clear, recorded & ~sold_out)[:-1]
    time = xp.arange(len(sales), dtype=np.int32)
    last_start = running_max(xp.where(starts_episode, time, -1))
    last_gap = running_max(xp.where(~recorded, time, -1))
    return SalesHistory._make([sales, sold_out, starts_episode, xp.greater(last_start, last_gap)])


def bin_of(units: Array, bin_width: Array) -> Array:
    """Returns the bin whose centre is nearest to each quantity."""
    return (units + bin_width // 2) // bin_width


class Episodes(NamedTuple):
    """A history as the filter reads it: uncensored demands counted, and the other periods packed.

    The arrays of shape `(periods,)` hold the periods to filter in their first `length` entries.

    Attributes:
        uncensored: `(size,)`, the number of uncensored demands in each bin.
        length: The number of periods to filter.
        sales: `(periods,)`, the bin of the sales.
        share_at_least: `(periods,)`, the share of that bin's units that are at least the sales.
        sold_out, starts_episode: `(periods,)`, as in `SalesHistory`.
        episode: `(periods,)`, the index of the episode that the period belongs to.
        bin_width: The units in a bin.
    """

    uncensored: Array
    length: Array
    sales: Array
    share_at_least: Array
    sold_out: Array
    starts_episode: Array
    episode: Array
    bin_width: Array


def split_into_episodes(history: SalesHistory, size: int, bin_width: Array) -> Episodes:
    """Counts the uncensored demands in `size` bins, and moves the periods to filter to the front.

    The filter's work is then proportional to the number of stock-outs, not to the history's length.
    """
    is_uncensored = history.uncensored
    bins = bin_of(history.sales, bin_width)
    uncensored = tuning.added_at(
        jnp.zeros(size, np.float32), jnp.minimum(bins, size - 1), jnp.float32(is_uncensored)
    )
    units_at_least = bins * bin_width + bin_width // 2 + 1 - history.sales
    share_at_least = jnp.float32(units_at_least) / jnp.float32(bin_width)

    is_filtered = history.usable & ~is_uncensored
    flags = jnp.stack([is_filtered, is_filtered & history.starts_episode])
    rank, episode = jnp.cumsum(flags, 1, dtype=jnp.int32) - 1
    time = jnp.arange(len(is_filtered), dtype=jnp.int32)
    destination = jnp.where(is_filtered, rank, len(time))  # what lands past the end is dropped
    packed = tuning.added_at(jnp.zeros_like(time), destination, time)
    return Episodes(
        uncensored=uncensored,
        length=rank[-1] + 1,
        sales=bins[packed],
        share_at_least=share_at_least[packed],
        sold_out=jnp.asarray(history.sold_out)[packed],
        starts_episode=jnp.asarray(history.starts_episode)[packed],
        episode=episode[packed],
        bin_width=bin_width,
    )


class Statistics(NamedTuple):
    """The log-likelihood at a pmf and a patience, and what is needed to improve it.

    Derivatives are in three parameters: the two tilts of the pmf (see `pmf`), and the patience.

    Attributes:
        log_likelihood: The log-probability of the sales.
        counts: `(size,)`, the expected number of periods with each demand, given the sales.
        score: `(3,)`, the gradient of the log-likelihood.
        information: `(3, 3)`, the empirical Fisher information. It is the sum over the episodes of
            the outer product of each one's score with itself.
        overflow: The expected number of periods whose unserved customers reach the last bin.
    """

    log_likelihood: Array
    counts: Array
    score: Array
    information: Array
    overflow: Array


def expected_statistics(episodes: Episodes, pmf: Array, patience: Array) -> Statistics:
    """Evaluates the likelihood, the expected counts of demand, and their derivatives (the E-step).

    Args:
        episodes: The data.
        pmf: `(size,)`, the probability of each bin of demand.
        patience: The probability that an unserved customer stays for another period.

    Returns:
        The statistics of all episodes, censored and uncensored.
    """
    size = len(pmf)
    features, thinning, convolution = tuning.natively(_matrices, pmf, patience, episodes.bin_width)
    transition = thinning[:, :size] @ convolution[:, :size].T  # from U[t - 1] to W[t]
    alpha, beta, log_likelihood = tuning.natively(_forward_backward, episodes, transition)
    sums = _posterior_sums(episodes, alpha, beta, thinning, convolution)
    score, information = sums.scores.sum(0), sums.scores.T @ sums.scores
    censored = log_likelihood, score, information
    return tuning.natively(_add_uncensored, episodes.uncensored, pmf, features, censored, sums)


def _matrices(pmf: Array, patience: Array, bin_width: Array) -> tuple[Array, Array, Array]:
    """Builds the matrices of a period's two random steps, each with its derivatives beside it.

    Returns:
        features: `(2, size)`, the pmf's `tilt_features`.
        thinning: `(size, 2 * size)`. The first block is `P(B | U)`, indexed `[U, B]`, and the
            second is its derivative in the patience.
        convolution: `(2 * size, 3 * size)`. The first block is `P(W | B) = pmf[W - B]`, indexed
            `[W, B]`, and the others are its derivatives in the two tilts.
    """
    size, features = len(pmf), tilt_features(pmf)
    pmf_and_derivatives = jnp.vstack([pmf, pmf[None] * features])
    # A demand outside the support reads a zero, which is appended at the index `size`.
    padded = jnp.pad(pmf_and_derivatives, [(0, 0), (0, 1)])
    demand = np.subtract.outer(np.arange(2 * size), np.arange(size))
    demand = np.where((demand >= 0) & (demand < size), demand, size).astype(np.int32)
    convolution = [row.at[demand].get(mode="promise_in_bounds") for row in padded]
    thinning = _thinning_matrix(size, patience, bin_width)
    return features, jnp.hstack(thinning), jnp.hstack(convolution)


def _thinning_matrix(size: int, patience: Array, bin_width: Array) -> tuple[Array, Array]:
    """Returns `P(B | U)`, indexed `[U, B]`, and its derivative in the patience.

    With bins of one unit, row `U` is the Binomial(U, p) pmf. With wider bins, that pmf would let
    the customers of a bin stay or leave together, and its variance would be `bin_width` times too
    large. So it gets the weight `1 / bin_width`, and the rest goes to the bins next to the mean.
    """
    unserved, staying = np.indices((size, size), np.float32)
    leaving = np.maximum(unserved - staying, 0)
    with np.errstate(divide="ignore"):
        log_ways = np.float32(np.log(comb(unserved.astype(float), staying)))
    bins = jnp.arange(size, dtype=jnp.float32)
    binomial = jnp.exp(log_ways + xlogy(staying, patience) + xlogy(leaving, 1 - patience))
    # d/dp Binomial(k; n, p) = n (Binomial(k - 1; n - 1, p) - Binomial(k; n - 1, p)).
    one_fewer = jnp.pad(binomial[:-1], [(1, 0), (1, 0)])
    d_binomial = bins[:, None] * (one_fewer[:, :-1] - one_fewer[:, 1:])

    mean = patience * bins[:, None]
    at_mean = jnp.maximum(1 - abs(bins[None] - mean), 0)
    is_above = jnp.float32(bins[None] == jnp.floor(mean) + 1)
    is_below = jnp.float32(bins[None] == jnp.floor(mean))
    d_at_mean = bins[:, None] * (is_above - is_below)

    weight = 1 / jnp.float32(bin_width)
    probability = weight * binomial + (1 - weight) * at_mean
    derivative = weight * d_binomial + (1 - weight) * d_at_mean
    return probability, derivative


def _forward_backward(episodes: Episodes, transition: Array) -> tuple[Array, Array, Array]:
    """Runs the forward and the backward pass over the periods to filter.

    Args:
        episodes: The data.
        transition: `(size, 2 * size)`, the probability of `W[t]` given `U[t - 1]`.

    Returns:
        alpha: `(rows, size)`. Row `t` is the distribution of `U[t - 1]`, given the periods before
            `t`. There is a row for each period, rounded up to whole blocks; unused rows are zero.
        beta: `(rows, 2 * size)`. Row `t` is proportional to the probability of what period `t` and
            the rest of its episode showed, given `W[t]`.
        log_likelihood: the log-probability of all these periods.
    """
    size, periods = len(transition), len(episodes.sales)
    rows = periods + -periods % tuning.ROWS
    unserved_bins = jnp.arange(size, dtype=jnp.int32)
    wanted_bins = jnp.arange(2 * size, dtype=jnp.int32)

    def emission(t: Array) -> Array:
        """Returns the probability of what period `t` showed, for each value of `W[t]`."""
        sales = at(episodes.sales, t)
        exactly = jnp.float32(wanted_bins == sales)
        at_least = jnp.float32(wanted_bins > sales) + at(episodes.share_at_least, t) * exactly
        return jnp.where(at(episodes.sold_out, t), at_least, exactly)

    def forward(t: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """Turns the distribution of `U[t - 1]` into that of `U[t]`."""
        unserved, alpha, log_likelihood = carry
        nobody = jnp.float32(unserved_bins == 0)
        unserved = jnp.where(at(episodes.starts_episode, t), nobody, unserved)
        alpha = lax.dynamic_update_index_in_dim(alpha, unserved, t, 0)
        wanted = jnp.maximum(unserved @ transition, TINY) * emission(t)
        likelihood = wanted.sum()
        # U = W - sales is a shift to the left. The last bin takes any mass that lies beyond it.
        padded = jnp.concatenate([wanted, jnp.zeros(size, jnp.float32)]) / likelihood
        unserved = lax.dynamic_slice_in_dim(padded, at(episodes.sales, t), size)
        beyond = jnp.maximum(1 - unserved.sum() - 1e-6, 0)
        unserved += jnp.float32(unserved_bins == size - 1) * beyond
        return unserved, alpha, log_likelihood + jnp.log(likelihood)

    def backward(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Turns the likelihood of the rest of the episode given `U[t]` into that given `U[t-1]`."""
        later, beta = carry
        # W = U + sales is a shift to the right. Values beyond the last bin count as that bin.
        padded = jnp.concatenate([jnp.zeros(2 * size, np.float32), later, later[-1:].repeat(size)])
        shifted = lax.dynamic_slice_in_dim(padded, 2 * size - at(episodes.sales, t), 2 * size)
        given_wanted = emission(t) * shifted
        beta = lax.dynamic_update_index_in_dim(beta, given_wanted, t, 0)
        earlier = jnp.maximum(transition @ given_wanted, TINY)
        return jnp.where(at(episodes.starts_episode, t), 1, earlier / earlier.max()), beta

    def both_passes(i: Array, carry: tuple[tuple, tuple]) -> tuple[tuple, tuple]:
        # The passes do not depend on each other, so one loop runs both, from opposite ends.
        return forward(i, carry[0]), backward(episodes.length - 1 - i, carry[1])

    ones, zeros = jnp.ones(size, jnp.float32), jnp.zeros((rows, size), jnp.float32)
    start = (ones, zeros, jnp.float32(0)), (ones, jnp.tile(zeros, (1, 2)))
    (_, alpha, log_likelihood), (_, beta) = lax.fori_loop(
        jnp.int32(0), episodes.length, both_passes, start
    )
    return alpha, beta, log_likelihood


class _PosteriorSums(NamedTuple):
    """Posterior expectations, summed over the filtered periods.

    Attributes:
        pairs: `(size, 2 * size)`, the expected count of each `[B, W]`, divided by `pmf[W - B]`.
        scores: `(rows, 3)`, the score of each episode.
        overflow: As in `Statistics`.
    """

    pairs: Array
    scores: Array
    overflow: Array


def _posterior_sums(
    episodes: Episodes, alpha: Array, beta: Array, thinning: Array, convolution: Array
) -> _PosteriorSums:
    """Combines the two passes into posterior expectations, for a block of periods at a time.

    The posterior of a period's hidden variables is proportional to

        alpha[t, U] P(B | U) P(W | B) beta[t, W].

    Periods no longer depend on each other here, so the sums over `U` and `W` are matrix products.
    """
    rows, size = alpha.shape
    episode = jnp.pad(episodes.episode, (0, rows - len(episodes.episode)))
    from_last_bin = thinning[:, :size][-1]

    def add_block(block: list[Array], sums: _PosteriorSums) -> _PosteriorSums:
        alpha, beta, episode = block
        past, future = alpha @ thinning, beta @ convolution
        sums, backorders = tuning.natively(
            _add_scores, sums, alpha, episode, past, future, from_last_bin
        )
        return sums._replace(pairs=sums.pairs + backorders.T @ beta)

    zero = _PosteriorSums(
        pairs=jnp.zeros((size, 2 * size), np.float32),
        scores=jnp.zeros((rows, 3), np.float32),
        overflow=jnp.zeros((), np.float32),
    )
    return tuning.over_rows(episodes.length, add_block, [alpha, beta, episode], zero)


def _add_scores(
    sums: _PosteriorSums,
    alpha: Array,
    episode: Array,
    past: Array,
    future: Array,
    from_last_bin: Array,
) -> tuple[_PosteriorSums, Array]:
    """Adds a block of periods to the scores of their episodes, and to the overflow.

    An episode's likelihood is a product of one matrix for each step. By the product rule, its score
    is a sum over the periods, with each period's matrix replaced by its derivative in turn.

    Args:
        sums: The sums over the earlier blocks.
        alpha, episode: The block's rows of each.
        past: `(block, 2 * size)`, the distribution of `B` given the past, and its derivative.
        future: `(block, 3 * size)`, the likelihood of the rest given `B`, and its two derivatives.
        from_last_bin: `(size,)`, `P(B | U)` for the last bin of `U`.

    Returns:
        The new sums, and each period's distribution of `B` divided by its normalising constant.
    """
    backorders, d_backorders = jnp.split(past, 2, 1)
    rest, d_rest_0, d_rest_1 = jnp.split(future, 3, 1)
    normaliser = dot(backorders, rest)[:, None] + TINY
    derivatives = [dot(backorders, d_rest_0), dot(backorders, d_rest_1), dot(d_backorders, rest)]
    scores = tuning.added_at(sums.scores, episode, jnp.stack(derivatives, 1) / normaliser)
    overflow = (alpha[:, -1] * dot(rest, from_last_bin) / normaliser[:, 0]).sum()
    return _PosteriorSums(sums.pairs, scores, sums.overflow + overflow), backorders / normaliser


def _add_uncensored(
    uncensored: Array,
    pmf: Array,
    features: Array,
    censored: tuple[Array, Array, Array],
    sums: _PosteriorSums,
) -> Statistics:
    """Adds the uncensored demands to the filtered periods' log-likelihood, score and information.

    An uncensored demand `d` has the likelihood `pmf[d]`. Its score is `features[:, d]` in the
    tilts, and 0 in the patience.
    """
    size = len(pmf)
    log_likelihood, score, information = censored
    # Reindex [B, W] as [B, W - B]: reading rows one entry too long shifts row B left by B.
    by_demand = jnp.pad(sums.pairs.ravel(), (0, size)).reshape(size, -1)[:, :size]
    scores = jnp.pad(features, ((0, 1), (0, 0)))
    return Statistics(
        log_likelihood=log_likelihood + dot(uncensored, jnp.log(pmf)),
        counts=uncensored + pmf * (jnp.ones(size, np.float32) @ by_demand),
        score=score + dot(scores, uncensored),
        information=information + weighted_gram(scores, uncensored),
        overflow=sums.overflow,
    )
