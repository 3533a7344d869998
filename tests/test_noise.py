import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import system
from scipy import stats

import jaxinv as ji
from jaxinv.simulate import noise

WHERE = noise.Where.of(np.arange(128), 768, 256)


def sampler(key, shop):
    return noise.sampler(key, shop.demand.pmf, shop.patience)


@jax.jit
def stayers(key, shop, unserved):
    source, depth = sampler(key, shop), noise.depth_for(unserved)
    draws = noise.Draws(None, noise.coins(source, WHERE), noise.blocks(source, WHERE, depth))
    return draws.stayers(depth, unserved)


def assert_follows(sample, truth):
    """A chi-squared test on up to 50 cells of about equal mass, failing one time in 10,000."""
    edges = np.unique(truth.ppf(np.linspace(0.001, 0.999, 50)))
    edges = edges[truth.sf(edges) > 1e-4]
    counts = np.bincount(np.searchsorted(edges, np.ravel(sample)), minlength=len(edges) + 1)
    expected = np.diff([0, *truth.cdf(edges), 1]) * np.size(sample)
    assert stats.chisquare(counts, expected).pvalue > 1e-4


def test_the_hash_is_the_one_in_jax(key):
    counters = jnp.arange(100, dtype=jnp.uint32)
    ours = noise.threefry(jax.random.key_data(jax.random.fold_in(key, 1)), 0 * counters, counters)
    np.testing.assert_array_equal(ours, jax.random.bits(jax.random.fold_in(key, 1), (100,)))


@pytest.mark.parametrize("patience", [0.01, 0.3, 0.5, 0.99])
@pytest.mark.parametrize("unserved", [1, 31, 32, 77, 1_000, 20_000, 1_234_567])
def test_stayers_are_binomial(key, patience, unserved):
    sample = stayers(key, system(patience=patience).single(), np.int32(unserved))
    assert_follows(sample, stats.binom(unserved, patience))


@pytest.mark.parametrize("unserved", [0, 31, 32, 2**23 - 1])
def test_none_or_all_stay_at_the_ends(key, unserved):
    for patience in (0, 1):
        sample = stayers(key, system(patience=patience).single(), np.int32(unserved))
        assert (sample == patience * unserved).all()


@pytest.mark.parametrize(
    ("spec", "truth"),
    [("poisson:10000", stats.poisson(10_000)), ("geometric:0.4", stats.geom(1 / 1.4, loc=-1))],
)
def test_demand_follows_its_pmf_and_is_uncorrelated(key, spec, truth):
    draw = jax.jit(lambda shop: noise.demands(sampler(key, shop), WHERE).reshape(256, 128))
    sample = np.asarray(draw(system(spec).single()))
    assert_follows(sample, truth)
    for a, b in [(sample[1:], sample[:-1]), (sample[:, 1:], sample[:, :-1])]:
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / np.sqrt(a.size)


def test_a_key_gives_the_paths_that_it_gave_in_the_first_release(key):
    start = ji.State(0, 40_000, [0, 0])
    path = ji.rollout(key, system(), ji.SQ(20, 3), periods=300, start=start, seed=5)
    assert path.demand[-5:].tolist() == [16, 16, 10, 9, 11]
    assert np.asarray(path.lost)[[0, 1, 12, 298, 299]].tolist() == [12035, 8503, 151, 5, 2]
