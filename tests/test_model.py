"""Demand distributions, one period by hand, bad input, and policies as text and in files."""

import json

import numpy as np
import pytest
from reference import system
from scipy import stats

import jaxinv as ji
from jaxinv.tables.files import replacing


@pytest.mark.parametrize(
    ("spec", "truth"),
    [
        ("poisson:0.4", stats.poisson(0.4)),
        ("poisson:10000", stats.poisson(10_000)),
        ("binomial:20,0.5", stats.binom(20, 0.5)),
        ("binomial:3,1", stats.binom(3, 1)),
        ("binomial:3,0", stats.binom(3, 0)),
        ("geometric:5", stats.geom(1 / 6, loc=-1)),
        ("negbin:6,15", stats.nbinom(4, 0.4)),
        ("negbin:1,101", stats.nbinom(0.01, 1 / 101)),
        ("negbin:3,3", stats.poisson(3)),
    ],
)
def test_demand_matches_scipy(spec, truth):
    demand = ji.demand.parse(spec)
    np.testing.assert_allclose(demand.pmf, truth.pmf(range(len(demand.pmf))), 1e-8, 1e-14)
    assert truth.sf(len(demand.pmf) - 1) < 2e-14
    assert demand.mean == pytest.approx(truth.mean())
    assert demand.variance == pytest.approx(truth.var())
    assert demand.quantile(0.99) == truth.ppf(0.99)


def test_demand_over_several_periods():
    total = ji.demand.poisson(3).over(50)
    np.testing.assert_allclose(total.pmf, stats.poisson(150).pmf(range(len(total.pmf))), atol=1e-13)


def test_empirical_demand():
    assert ji.demand.empirical([0, 2.0, 2, 3]).pmf.tolist() == [0.25, 0, 0.5, 0.25]


def test_step_by_hand():
    shop = system(lead_time=1, backorder_cost=0.5)
    state, outcome = ji.step(shop, ji.State(0, 2, np.array([5])), 9, 7, lambda short: short - 1)
    assert (state.on_hand, state.backorders, state.pipeline.tolist()) == (0, 3, [9])
    assert outcome == (5, 1, 4 * 5 - 0.5 * 3)


@pytest.mark.parametrize(
    ("policy", "order", "overshoot"),
    [
        (ji.BaseStock(20), 4, 0),
        (ji.BaseStock(10), 0, 6),
        (ji.SQ(22, 3), 4, 0),
        (ji.Capped(30, 6), 6, 0),
        (ji.Constant(8), 8, 0),
        (ji.MinMax(16, 25), 9, 0),
        (ji.MinMax(15, 25), 0, 0),
        (ji.Reorder(24, 4), 12, 0),
        (ji.Reorder(10, 4), 0, 2),
    ],
)
def test_orders_by_hand(policy, order, overshoot):
    state = ji.State(on_hand=0, backorders=5, pipeline=np.array([12, 9]))  # the position is 16
    assert (policy.order(state), policy.overshoot(state)) == (order, overshoot)


def test_the_time_scale_and_the_warm_up_follow_the_manuals_formulas():
    shop = system("pmf:0.75,0.25", lead_time=2, patience=0.9)
    time_scale = 1 / (1 - 0.9) + 1 / 0.25
    assert shop.search_scales().time_scale == pytest.approx(time_scale, rel=1e-5)
    assert shop.warmup_periods() == pytest.approx(10 * time_scale + 20 * 5 + 2 * 2**2, abs=16)
    in_lots = shop.replace(min_order=5).search_scales().time_scale
    assert in_lots == pytest.approx(time_scale + 5 / 0.25, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: system(patience=70), "patience"),
        (lambda: system(patience=np.nan), "patience"),
        (lambda: system(price=-1), "price"),
        (lambda: system(holding=np.inf), "holding"),
        (lambda: system(holding="1"), "holding"),
        (lambda: system(lead_time=-1), "lead time"),
        (lambda: system(lead_time=10**6), "lead time"),
        (lambda: system().replace(lead_time=1.5), "lead time"),
        (lambda: system().replace(price=[1, 2]), "vmap"),
        (lambda: system().replace(demand=10), "demand"),
        (lambda: system("pmf:0.5,0.4"), "sum to 1"),
        (lambda: system("pmf:1.5,-0.5"), "probability"),
        (lambda: system("negbin:5,4"), "variance"),
        (lambda: system("poisson:nan"), "mean"),
        (lambda: system("poisson:1e12"), "mean"),
        (lambda: system("geometric:1e6"), "limit"),
        (lambda: system("binomial:2.5,0.5"), "whole"),
        (lambda: system("weibull:1,2"), "cannot read"),
        (lambda: ji.demand.empirical([]), "empty"),
        (lambda: ji.demand.empirical([1.5]), "whole"),
        (lambda: ji.parse_policy("sq:3"), "cannot read"),
        (lambda: ji.parse_policy("base-stock:2.5"), "whole"),
        (lambda: ji.parse_policy("constant:-1"), "constant"),
        (lambda: ji.parse_policy("file:missing.json"), "no such file"),
        (lambda: ji.BaseStock(2**31), "8,388,607"),
        (lambda: ji.SQ([1, 2], [1, 2, 3]), "broadcast"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize("spec", ["base-stock:29", "sq:28,3", "capped:1000000,11", "constant:0"])
def test_rules_survive_text_and_files(spec, tmp_path):
    ji.save_policy(tmp_path / "p.json", ji.parse_policy(spec))
    assert ji.parse_policy(f"file:{tmp_path / 'p.json'}").spec == spec


def stored(family, version=1, **parameters):
    head = {"format": "jaxinv-policy", "format_version": version, "family": family}
    return json.dumps({**head, "parameters": parameters})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "Expecting"),
        ("[]", "not a jaxinv policy"),
        (stored("sq", 2, s=1, q=1), "newer"),
        (stored("sq", s=1), "q"),
        (stored("sq", s=1.5, q=1), "whole"),
        (stored("magic"), "unknown"),
        (stored("table", orders=[[1]], lowest=0, lead_time=1), "lead time"),
        (stored("neural", layers=[[[[0, 0]], [1, 1]]], centre=[0, 3], scale=2), "fit"),
    ],
)
def test_damaged_policy_files(text, cause, tmp_path):
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(ValueError, match=cause):
        ji.load_policy(tmp_path / "p.json")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "kept") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
