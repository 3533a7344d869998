"""The exact methods on any model: against closed forms, simulation, and `System`'s own solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxinv as ji
from experiments.own_models import CappedLevel, DualIndex, Express, Level, Milk, Yield
from jaxinv.exact import TooLargeError, optimality_gap
from jaxinv.exact.rows import group_rows


class Enumerated(ji.System):
    """The paper's system, solved by the general methods."""

    def structured_solver(self):
        return None


SEASON = ji.demand.season([ji.demand.poisson(x) for x in (1, 3, 0.5)])
SHOPS = [
    pytest.param((ji.demand.poisson(2), 1, 0.7, 4, 1, 0.5), marks=pytest.mark.slow),
    (SEASON, 1, 0.4, 9),
    pytest.param((ji.demand.poisson(3), 2, 0, 9), marks=pytest.mark.slow),
    pytest.param((ji.demand.poisson(2), 0, 0.5, 9, 1, 0, 6, 2, 4), marks=pytest.mark.slow),
]


@pytest.mark.parametrize("fields", SHOPS)
def test_the_two_solvers_agree(fields):
    structured, general = ji.System(*fields), Enumerated(*fields)
    enumerated, expected = ji.solve(general), ji.solve(structured)
    assert enumerated.converged and enumerated.lower <= enumerated.profit <= enumerated.upper
    assert enumerated.profit == pytest.approx(expected.profit, abs=3e-6)
    assert enumerated.cost == pytest.approx(expected.cost, abs=1e-5)
    assert ji.stationary(structured, enumerated.policy).profit == pytest.approx(
        enumerated.profit, abs=3e-6
    )
    assert ji.solve(general, horizon=5).total_profit == pytest.approx(
        ji.solve(structured, horizon=5).total_profit, abs=1e-4
    )
    enumerated, expected = (ji.stationary(x, ji.SQ(4, 1)) for x in (general, structured))
    for name in "profit", "cost", "fill_rate", "on_hand", "backorders", "lost", "overshoot":
        assert getattr(enumerated, name) == pytest.approx(getattr(expected, name), abs=1e-5), name


@pytest.mark.parametrize(
    ("model", "rule"),
    [
        pytest.param(Yield(), Level(15), marks=pytest.mark.slow),
        pytest.param(Milk(), CappedLevel(8, 4), marks=pytest.mark.slow),
        (Express(), DualIndex(3, 8)),
    ],
)
def test_chain_and_optimum_agree_with_simulation(key, model, rule):
    done = []
    best, chain = ji.solve(model, progress=done.append), ji.stationary(model, rule)
    assert sum(done) == best.sweeps and chain.profit < best.lower
    assert best.cut_probability < 1e-9 and best.at_action_limit < 1e-9
    for policy, profit in (best.policy, best.profit), (rule, chain.profit):
        found = ji.evaluate(key, model, policy)
        assert abs(found.profit - profit) < 4 * found.stderr
    assert chain.probability.sum() == pytest.approx(1)
    gap = optimality_gap(key, model, best, rule)
    assert gap.gap_pct == pytest.approx(100 * (1 - chain.profit / best.profit))


class Newsvendor(ji.Model):
    """Yesterday's weather sets today's demand, and the first day's is random."""

    def init(self, chance):
        return chance.draw([0.5, 0.5])

    def step(self, sunny, order, chance):
        customers = chance.thin(10, jnp.where(sunny, 0.7, 0.2))
        tomorrow = chance.draw(jnp.array([[0.9, 0.1], [0.3, 0.7]])[sunny])
        return tomorrow, {"sales": jnp.minimum(order, customers), "bought": order}

    def prices(self):
        return {"sales": 5.0, "bought": -2.0}

    def state_limits(self):
        return 0, 1

    def action_limits(self):
        return 0, 10


def test_chance_that_depends_on_the_state_against_a_closed_form():
    k = np.arange(11)
    profits = [5 * np.minimum.outer(k, k) @ stats.binom.pmf(k, 10, p) - 2 * k for p in (0.2, 0.7)]
    best = ji.solve(Newsvendor())
    assert best.profit == pytest.approx(np.max(profits, 1) @ [0.75, 0.25], abs=1e-6)
    assert [best.policy.order(x) for x in (0, 1)] == np.argmax(profits, 1).tolist()
    assert ji.solve(Newsvendor(), horizon=1).profit == pytest.approx(np.max(profits, 1).mean())


def test_limits_that_bind_are_reported():
    class Tight(Yield):
        def state_limits(self):
            return self.init(), {"on_hand": 2, "pipeline": (4, 4)}

        def action_limits(self):
            return 0, 4

    with pytest.warns(RuntimeWarning, match="widen state_limits|action_limits") as caught:
        best = ji.solve(Tight())
    assert len(caught) == 2 and best.cut_probability > 0.05 and best.at_action_limit > 0.5


def test_limits_that_bind_are_widened_if_the_model_offers_it():
    class Cautious(Newsvendor):
        largest_order: int = 3

        def action_limits(self):
            return 0, self.largest_order

        def with_wider_limits(self):
            return self.replace(largest_order=2 * self.largest_order)

    widened = ji.solve(Cautious())
    assert widened.max_order == 12 and widened.at_action_limit == 0
    assert widened.profit == pytest.approx(ji.solve(Newsvendor()).profit, abs=1e-6)


def test_rows_are_grouped_even_if_their_codes_would_overflow():
    rng = np.random.default_rng(0)
    columns = [rng.integers(2, size=500) * scale for scale in (2**30, 2**40, 2**30, 2**30, 0.5)]
    representatives, groups = group_rows(columns, 500)
    rows = np.column_stack(columns)
    assert len(representatives) == len(np.unique(rows, axis=0)) == 32
    assert (rows[representatives][groups] == rows).all()


def test_refusals_name_the_cause():
    class Keyed(Milk):
        def step(self, stock, order, chance):
            return super().step(stock, order + jax.random.bernoulli(chance.key()), chance)

    class Real(Milk):
        def init(self):
            return jnp.zeros(3)

    class Unlimited(Milk):
        def state_limits(self):
            return None

    for model, message in (Keyed(), "chance.key"), (Real(), "whole"), (Unlimited(), "state_limits"):
        with pytest.raises(ValueError, match=message):
            ji.solve(model)
    with pytest.raises(TooLargeError, match="GB"):
        ji.solve(Yield(lead_time=9))
    with pytest.raises(ValueError, match="negative"):
        ji.stationary(Milk(), CappedLevel(8, -1))
