"""Fit the forecast, tune the rule, and keep the tuning only if it wins on later periods."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import Values
from jaxinv.fit.forecast import Forecast, Model, Record, fitted_model, forecast
from jaxinv.plan.panel import Panel
from jaxinv.plan.replay import Replayed, earlier_moments, mean_and_stderr, replay, usual_stock
from jaxinv.plan.rule import Need, Stock
from jaxinv.plan.terms import Terms
from jaxinv.plan.tune import UNTUNED, decide, is_tunable, tuned
from jaxinv.simulate.workers import side_by_side

FITTED_PERIODS, TUNED_PERIODS = 384, 104  # the latest
FITTED_CELLS = 400_000  # items x periods x the periods that an order covers; the rest is a sample
FEWEST_TO_TUNE = 2_000  # periods, of all items together
FEWEST_LATER = 10


class Planner(NamedTuple):
    forecast: Forecast
    tuning: Values
    terms: Terms

    def need(self, t: int, stock: Stock) -> tuple[np.ndarray, Need]:
        stock = Stock(*(np.asarray(x, np.float32) for x in stock))
        order, _, need = jax.device_get(
            decide(self.tuning, self.forecast, self.terms, stock, np.int32(t))
        )
        return np.asarray(order), need

    def order(self, t: int, stock: Stock) -> np.ndarray:
        return self.need(t, stock)[0]


class Trained(NamedTuple):
    """`trial` is of the periods after `split`, planned from those before and with no tuning."""

    planner: Planner
    is_tuned: bool
    split: int
    trial: Replayed | None


def _sample(panel: Panel, periods: int) -> np.ndarray:
    count = panel.sales.shape[1]
    most = max(FITTED_CELLS // (periods * panel.reach), 8)
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def _window(
    x: Values, end: int, periods: int, some: np.ndarray, more: int = 0, fill: float = 0
) -> np.ndarray:
    """Of the same shape whatever the `end`, so that it compiles once."""
    part = np.asarray(x)[max(end - periods, 0) : end + more, some]
    return np.pad(
        part, [(periods + more - len(part), 0)] + [(0, 0)] * (part.ndim - 1), constant_values=fill
    )


def _forecast(panel: Panel, end: int, start: Model) -> tuple[Model, Forecast]:
    """With a model that is fitted to the periods before `end`."""
    periods = min(len(panel.sales) + -len(panel.sales) % 32, FITTED_PERIODS)
    some, reach = _sample(panel, periods), panel.reach
    record = Record(
        *(
            _window(x, end, periods, some, more)
            for x, more in zip(panel.record, (0, 0, 0, reach), strict=True)
        )
    )
    covered = np.arange(reach)[:, None] <= panel.terms.lead_time[some]
    fit = partial(fitted_model, start, Model.prior(panel.trust), record, covered)
    # The first call compiles; meanwhile, so may the forecast for all items.
    model, _ = side_by_side(fit, lambda: forecast(start, panel.record).shared)
    return model, forecast(model, panel.record)._replace(given=jnp.asarray(panel.given))


def _tuning(panel: Panel, made: Forecast, end: int, start: Values) -> Values:
    periods, reach = TUNED_PERIODS, panel.reach
    some = _sample(panel, periods // 4)
    parts = [_window(x, end, periods, some) for x in made[:4]]
    parts += [
        _window(x, end, periods, some, reach, fill)
        for x, fill in ((made.season, 1), (made.given, np.nan))
    ]
    demand, weight = (_window(x, end, periods, some) for x in panel.record[:2])
    weight = weight * (parts[3] > reach) * (np.arange(periods) >= reach)[:, None]
    terms = Terms(*(x[some] for x in panel.terms))
    return tuned(start, Forecast._make([*parts, *made[6:]]), terms, demand, weight, reach)


def trained(panel: Panel, end: int) -> Trained:
    """From the periods before `end` alone."""
    later, model, tuning = end // 3, Model.prior(panel.trust), UNTUNED
    split, trial, wins = end - later, None, False
    if later >= max(FEWEST_LATER, 2 * (panel.reach - 1)):
        model, made = _forecast(panel, split, model)
        periods, start = range(split, end), usual_stock(panel, earlier_moments(panel)[0][split])
        trial = replay(panel, Planner(made, tuning, panel.terms).order, periods, start)
        weight = np.asarray(panel.record.weight) * is_tunable(panel.terms)
        if weight[:split][-TUNED_PERIODS:].sum() >= FEWEST_TO_TUNE:
            tuning = _tuning(panel, made, split, tuning)
            rival = replay(panel, Planner(made, tuning, panel.terms).order, periods, start)
            gain, _ = mean_and_stderr(((rival.profits - trial.profits) * weight[split:end]).sum(1))
            wins = bool(gain > 0)
    made = _forecast(panel, end, model)[1]
    tuning = _tuning(panel, made, end, tuning) if wins else UNTUNED
    return Trained(Planner(made, jax.device_put(tuning), panel.terms), wins, split, trial)
