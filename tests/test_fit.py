"""The censored likelihood, and the fit of demand and patience."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from scipy import stats

import jaxinv as ji
from jaxinv.fit.batch import Sales, _fit_censored, _padded_row, fit_all
from jaxinv.fit.em import bin_width_for
from jaxinv.fit.likelihood import expected_statistics, sales_history, split_into_episodes
from jaxinv.fit.uncertainty import plausible_models
from jaxinv.simulate.workers import in_batches


def simulated_sales(seed, demand, patience, s, periods):
    rng, pmf = np.random.default_rng(seed), ji.demand.parse(demand).pmf
    demands = rng.choice(len(pmf), periods, p=pmf).tolist()
    rows = reference.simulate(
        "sq", (s, 1), (s, 0, [0, 0]), demands, lambda t, n: rng.binomial(n, patience)
    )
    return Sales(*(np.array([row[name] for row in rows], float) for name in ("sales", "stock")))


def brute_force(pmf, patience, sales, sold_out):
    """Returns the log-likelihood and the expected counts of demand, by listing every sequence of
    demands and backorders."""
    total, counts = 0, np.zeros(len(pmf))
    for demands in itertools.product(range(len(pmf)), repeat=len(sales)):
        queues = {0: np.prod([pmf[d] for d in demands])}
        for demand, sold, out in zip(demands, sales, sold_out, strict=True):
            after = {}
            for queue, chance in queues.items():
                short = queue + demand - sold
                for stay in range(short + 1) if out or short == 0 else []:
                    after[stay] = after.get(stay, 0) + chance * stats.binom.pmf(
                        stay, short, patience
                    )
            queues = after
        total += sum(queues.values())
        counts += sum(queues.values()) * np.bincount(demands, minlength=len(pmf))
    return np.log(total), counts / total


def test_the_filter_against_brute_force():
    pmf, sales, sold_out = [0.2, 0.5, 0.3], [1, 0, 1, 3, 1], [False, True, True, False, True]
    history = sales_history(jnp.array(sales), jnp.array(sold_out), jnp.ones(5, bool), True)
    padded = jnp.pad(jnp.array(pmf), (0, 13)) + 1e-12
    statistics = jax.jit(
        lambda: expected_statistics(
            split_into_episodes(history, 16, jnp.int32(1)), padded, jnp.float32(0.6)
        )
    )()
    likelihood, counts = brute_force(pmf, 0.6, sales, sold_out)
    slope = (brute_force(pmf, 0.6001, sales, sold_out)[0] - likelihood) / 1e-4
    assert statistics.log_likelihood == pytest.approx(likelihood, rel=1e-5)
    np.testing.assert_allclose(statistics.counts[:3], counts, rtol=1e-4)
    assert statistics.score[2] == pytest.approx(slope, rel=1e-3)


def test_periods_after_a_gap_wait_for_stock():
    sold_out, recorded = jnp.array([1, 0, 1, 0, 1, 0, 0, 1], bool), jnp.arange(8) != 3
    history = sales_history(jnp.zeros(8), sold_out, recorded, False)
    assert history.usable.tolist() == [0, 0, 1, 0, 0, 0, 1, 1]


LUMPY = "pmf:.5,0,0,0,0,0,.3,0,0,0,0,0,.2"


@pytest.mark.parametrize(
    ("demand", "patience", "s"),
    [
        ("poisson:10", 0.7, 29),
        pytest.param("negbin:6,15", 0.3, 19, marks=pytest.mark.slow),
        (LUMPY, 0.5, 16),
        pytest.param("poisson:0.4", 0.5, 1, marks=pytest.mark.slow),
        pytest.param("poisson:10", 0.95, 31, marks=pytest.mark.slow),
        pytest.param("poisson:300", 0.5, 895, marks=pytest.mark.slow),
        pytest.param("poisson:1000", 0.5, 2990, marks=pytest.mark.slow),
    ],
)
def test_intervals_cover_about_as_often_as_they_claim(demand, patience, s):
    runs, truth = 128, ji.demand.parse(demand)
    fits = fit_all([simulated_sales(seed, demand, patience, s, 400) for seed in range(runs)])
    has_mean = [abs(x.demand.mean - truth.mean) < 1.96 * x.mean_stderr for x in fits]
    has_patience = [x.patience_interval[0] <= patience <= x.patience_interval[1] for x in fits]
    for covered in has_mean, has_patience:
        assert abs(np.mean(covered) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / runs)
    assert np.median([np.ptp(x.patience_interval) for x in fits]) < 0.7
    assert all(x.converged and x.queue_fits for x in fits)


@pytest.mark.parametrize("most", [3, 48, 49, 63, 64, 100, 127, 128, 300, 10**6])
def test_bins_hold_the_largest_demand(most):
    history = sales_history(jnp.array([most]), jnp.zeros(1, bool), jnp.ones(1, bool), True)
    assert bin_width_for(history, 64) % 2 == 1 and 1.2 * most < 64 * bin_width_for(history, 64)


@pytest.mark.parametrize("gap", [2, 4])
def test_plausible_models_stay_near_a_demand_with_two_values(gap):
    """If one value is the rarer, the two tilts cancel each other, and must not be clipped."""
    sales = 5.0 * (np.arange(101) % gap == 1)
    history, usable = Sales(sales, np.ones(101)), sales[1:]
    row = _padded_row(history, 512, 1)  # the sizes of the other fits here, to share their code
    ((fitted, _, _),) = in_batches(_fit_censored, [row], 256, 64)
    pmfs, _ = jax.jit(plausible_models)(fitted)
    assert abs(pmfs @ np.arange(256) - usable.mean()).max() < 1.5 * usable.std() / 100**0.5


def test_lumps_are_kept():
    (fit,) = fit_all([simulated_sales(0, LUMPY, 0.5, 16, 500)])
    assert fit.demand.pmf[[0, 6, 12]].sum() > 0.97


def test_without_stockouts_no_patience_is_claimed():
    (fit,) = fit_all([simulated_sales(0, "poisson:2", 0.5, 30, 500)])
    assert fit.patience is None and fit.patience_interval == (0, 1)
    (row,) = fit.to_frame().to_dict("records")
    assert (row["mean"], row["periods"], row["stockouts"]) == (fit.demand.mean, 499, 0)


@pytest.mark.parametrize("sample", [[0] * 9, [7] * 9, [3, 4] * 9, [0] * 50 + [90], range(100)])
def test_uncensored_fits_keep_the_moments(sample):
    (fit,) = fit_all([Sales(np.array(sample, float), None)])
    assert fit.demand.mean == pytest.approx(np.mean(sample), rel=0.01, abs=1e-4)
    assert fit.demand.variance == pytest.approx(np.var(sample), rel=0.03, abs=1e-3)
