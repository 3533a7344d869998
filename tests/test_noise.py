"""The hash, the tables, and the draws that are made with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import system
from scipy import stats

import jaxinv as ji
from jaxinv.simulate import hashing, noise, tables
from jaxinv.simulate.period import thin, thin_by_digits
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.sites import Site

draw = jax.jit(lambda sampler: noise.draw(sampler, np.arange(128), 768, 256))


def stayers(key, patience, unserved):
    sampler = PreparedModel.of(key, system(patience=patience)).sampler(noise.FULL_DEPTH)
    return np.asarray(jax.jit(thin)(np.int32(unserved), draw(sampler)[-1]))


def assert_follows(sample, truth):
    """A chi-squared test on up to 50 cells of about equal mass, failing one time in 10,000."""
    edges = np.unique(truth.ppf(np.linspace(0.001, 0.999, 50)))
    edges = edges[truth.sf(edges) > 1e-4]
    counts = np.bincount(np.searchsorted(edges, np.ravel(sample)), minlength=len(edges) + 1)
    expected = np.diff([0, *truth.cdf(edges), 1]) * np.size(sample)
    assert stats.chisquare(counts, expected).pvalue > 1e-4


def test_the_hash_is_the_one_in_jax(key):
    counters = jnp.arange(100, dtype=jnp.uint32)
    left, right = hashing.threefry(hashing.words_of(key), 0 * counters, counters)
    np.testing.assert_array_equal(left ^ right, jax.random.bits(key, (100,)))


def test_the_short_hash_is_the_published_one():
    """Known answers for Threefry-2x32 with 13 rounds, from Random123 (Salmon et al., 2011)."""
    for word, answer in (0, (0x9D1C5EC6, 0x8BD50731)), (2**32 - 1, (0xFD36D048, 0x2D17272C)):
        found = hashing.threefry(np.full(2, word, np.uint32), word, word, hashing.FEWEST_ROUNDS)
        assert tuple(map(int, found)) == answer


@pytest.mark.parametrize("patience", [0.01, 0.3, 0.5, 0.99])
@pytest.mark.parametrize("unserved", [1, 15, 16, 77, 127, 1_000, 20_000, 1_234_567])
def test_thinning_is_binomial(key, patience, unserved):
    assert_follows(stayers(key, patience, unserved), stats.binom(unserved, patience))


@pytest.mark.parametrize("unserved", [0, 15, 16, 2**23 - 1])
def test_none_or_all_are_kept_at_the_ends(key, unserved):
    for patience in (0, 1):
        assert (stayers(key, patience, unserved) == patience * unserved).all()


def test_thinning_is_binomial_for_a_probability_that_depends_on_the_state(key):
    sampler = noise.sampler(key, [Site("thin", ())], [None], 14)
    (fair,) = jax.jit(lambda x: noise.draw(x, np.arange(128), 0, 32))(sampler)
    kept = jax.jit(
        lambda n, p: thin_by_digits(jnp.full((32, 128), n), jnp.full((32, 128), p), fair)
    )
    for n, p in (1, 0.3), (40, 0.015), (40, 0.5), (9_000, 0.987):
        assert_follows(kept(n, p), stats.binom(n, p))
    assert (kept(40, 0.0) == 0).all() and (kept(40, 1.0) == 40).all()


@pytest.mark.parametrize(
    ("spec", "truth"),
    [("poisson:10000", stats.poisson(10_000)), ("geometric:0.4", stats.geom(1 / 1.4, loc=-1))],
)
def test_demand_follows_its_pmf_and_is_uncorrelated(key, spec, truth):
    sample, ((blocks, *_), _) = jax.device_get(draw(PreparedModel.of(key, system(spec)).sampler(7)))
    assert_follows(sample, truth)
    for a, b in [(sample[1:], sample[:-1]), (sample[:, 1:], sample[:, :-1]), (sample, blocks)]:
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / np.sqrt(a.size)


@given(st.integers(0, 2**32), st.floats(0.002, 10))
def test_an_alias_table_holds_each_mass(seed, evenness):
    pmf = np.float32(np.random.default_rng(seed).dirichlet([evenness] * 1024))
    own, alias = np.divmod(np.int64(tables.alias_table(pmf)), 1024)
    held = (own + np.bincount(alias, 2**21 - own, 1024)) / 2**31
    np.testing.assert_allclose(held, pmf, atol=2e-7)


@pytest.mark.parametrize("patience", [0.0, 0.013, 0.7, 0.95, 1.0])
def test_traced_tables_equal_concrete_ones_to_the_bit(key, patience):
    shop = system("negbin:7,30", patience=patience).single()
    jax.tree.map(np.testing.assert_array_equal, _sampler(key, shop), jax.jit(_sampler)(key, shop))


def _sampler(key, shop):
    return PreparedModel.of(key, shop).sampler(noise.FULL_DEPTH)


class Switching(ji.demand.Process):
    """Demand that switches between a busy and a quiet state."""

    def init(self, key):
        return jax.random.bernoulli(key)

    def step(self, key, is_busy):
        switching, counting = jax.random.split(key)
        is_busy ^= jax.random.bernoulli(switching, 0.1)
        return is_busy, jax.random.randint(counting, (), 0, jnp.where(is_busy, 30, 6))


def test_a_path_depends_on_nothing_but_the_key():
    key, shop = jax.random.key(7, impl="rbg"), system().replace(demand=Switching())
    run = ji.evaluate(key, shop, ji.SQ([28, 30], 1), periods=100, warmup=0, seeds=2)
    paths = [ji.rollout(key, shop, ji.SQ(30, 1), periods=100, seed=seed) for seed in range(2)]
    assert run.lost[1] == pytest.approx(np.mean([x.lost for x in paths]))
    assert not np.array_equal(paths[0].demand, paths[1].demand)
