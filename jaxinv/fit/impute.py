"""Imputation of censored sales: the demand that stock-outs hid, estimated from the past alone.

This is step 2 of the forecast (see `forecast`). In a sold-out period, the sales `S` are only a
lower bound on the number of customers `X`, new and waiting. A forecast that took sales for demand
would be too low, order too little, and sell out again. So the bound is replaced by a conditional
mean, as in the E-step of the EM algorithm for censored data:

    U_t = E[X_t - S_t | X_t >= S_t]     the unserved customers; 0 unless the period sold out
    D_t = max(S_t + U_t - B_t, 0)       the imputed new demand
    B_(t+1) = patience U_t              the expected backorders

Customers who wait are thus counted when they arrive, and taken off the later sales that serve them.
`X` is taken to be logistic, which is close to normal and has a conditional mean in closed form. Its
moments come from a simple exponential smoothing of the demand imputed so far, so one pass suffices
and no period's estimate depends on a later one. For censored demand in retail, see Agrawal and
Smith (1996).
"""

from typing import NamedTuple

import numpy as np

# These three are judgements; see the end of the docstring of `forecast`. Shorter memories follow a
# change sooner, but let the imputed values feed back on themselves more.
LEVEL_ALPHA, DISPERSION_ALPHA = 0.07, 0.02  # per sale: memories of about 15 and 50 sales
PRIOR_UNITS = 3  # the weight, in units sold, of the prior that sizes have Poisson's variance
LOGISTIC_SCALE = 0.55  # `sqrt(3) / pi`: the scale of a logistic with standard deviation 1


class Imputed(NamedTuple):
    """The demand behind a history of sales.

    Attributes:
        demand: The imputed new demand, `(periods, items)`.
        variance: The variance of the true demand around it, `(periods, items)`.
        backorders: The expected backorders before each period and after the last,
            `(periods + 1, items)`.
    """

    demand: np.ndarray
    variance: np.ndarray
    backorders: np.ndarray


def impute_demand(
    sales: np.ndarray,
    is_observed: np.ndarray,
    sold_out: np.ndarray,
    seasons: np.ndarray,
    patience: np.ndarray,
) -> Imputed:
    """Imputes the demand of a whole history. An item that never sold out keeps its sales.

    Args:
        sales: The sales, with 0 where they are missing, `(periods, items)`.
        is_observed: 0 where a period says nothing about demand, and else 1, `(periods, items)`.
        sold_out: Whether each period ended with no stock, `(periods, items)`.
        seasons: The seasonal factors, `(periods, items)`.
        patience: The probability that an unserved customer stays, `(items,)`.
    """
    demand, variance = sales.copy(), np.zeros_like(sales)
    backorders = np.zeros((len(sales) + 1, sales.shape[1]), np.float32)
    censored = np.flatnonzero(sold_out.any(0))
    if len(censored):
        imputer = Imputer(patience[censored])
        for t in range(len(sales)):
            at = t, censored
            demand[at], variance[at] = imputer.observe(
                sales[at], is_observed[at], sold_out[at], seasons[at]
            )
            backorders[t + 1, censored] = imputer.backorders
    return Imputed(demand, variance, backorders)


class Imputer:
    """Imputes the demand of many items, one period at a time. All arrays are `(items,)`.

    Attributes:
        patience: The probability that an unserved customer stays.
        backorders: The expected number of customers who are waiting.
    """

    def __init__(self, patience: np.ndarray) -> None:
        items = len(patience)
        self.patience = patience
        self.backorders, self._backorder_variance = np.zeros((2, items), np.float32)
        # Three pairs of discounted sums. Their ratios estimate the probability of a sale, its
        # deseasonalised size, and the variance of the size over its mean.
        self._sales, self._periods = np.zeros((2, items))
        self._units, self._exposure = np.zeros((2, items))
        self._squared_errors, self._forecast_sizes = np.zeros((2, items))

    def observe(
        self, sales: np.ndarray, is_observed: np.ndarray, sold_out: np.ndarray, season: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Takes in one period, and returns the mean and the variance of its new demand.

        The arguments are one row of those of `impute_demand`.
        """
        probability = self._sales / (self._periods + 1e-9)
        size = self._units / (self._exposure + 1e-9) * season
        size_variance = (
            size * (self._squared_errors + PRIOR_UNITS) / (self._forecast_sizes + PRIOR_UNITS)
        )

        # If anything was sold, there was new demand or a backorder. Condition on that, with the
        # backorders taken to be Poisson.
        any_customer = 1 - (1 - probability) * np.exp(-self.backorders)
        any_demand = np.where(sales > 0, probability / (any_customer + 1e-9), probability)
        demand_variance = any_demand * (size_variance + (1 - any_demand) * size**2) + 1e-9
        customers_mean = any_demand * size + self.backorders
        customers_variance = demand_variance + self._backorder_variance

        unserved, unserved_variance = _unserved(sales, customers_mean, customers_variance)
        unserved, unserved_variance = sold_out * unserved, sold_out * unserved_variance
        demand = np.maximum(sales + unserved - self.backorders, 0)
        # As in a Kalman filter, an error is shared between new demand and backorders by variance.
        gain = demand_variance / customers_variance

        # Binomial thinning: each unserved customer stays with probability `patience`.
        self.backorders = self.patience * unserved
        self._backorder_variance = (
            self.patience**2 * unserved_variance + (1 - self.patience) * self.backorders
        )

        sale = is_observed * np.minimum(demand, 1)
        scored_sale = sale * (self._exposure > 0)  # an item's first sale had no forecast
        square = (demand - size) ** 2 + unserved_variance
        discount = 1 - DISPERSION_ALPHA * sale
        self._squared_errors = discount * self._squared_errors + scored_sale * gain * square
        self._forecast_sizes = discount * self._forecast_sizes + scored_sale * size

        discount = 1 - LEVEL_ALPHA * sale
        self._units = discount * self._units + sale * np.maximum(demand, 1)
        self._exposure = discount * self._exposure + sale * season

        discount = 1 - LEVEL_ALPHA * is_observed * probability
        self._sales = discount * self._sales + sale
        self._periods = discount * self._periods + is_observed * (self._exposure > 0)
        return demand, gain**2 * unserved_variance


def _unserved(
    sales: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean and the variance of the customers whom a stock-out left unserved.

    For a logistic `X` with scale `s`, and with `z = (mean - x) / s`,

        P(X > x) = sigmoid(z),    E[X - x | X > x] = s softplus(z) / sigmoid(z).

    Customers are whole, so `x` is `sales - 1/2`. With no sales at all, there was no stock, and
    every customer went unserved.
    """
    scale = LOGISTIC_SCALE * np.sqrt(variance) + 1e-6
    z = np.maximum((mean - sales + 0.5) / scale, -20)
    tail = 1 / (1 + np.exp(-z))
    excess = np.maximum(scale * np.logaddexp(0, z) / tail - 0.5, 0)
    # This interpolates between the variance far out in the tail, which is exponential, `s^2`, and
    # that of the whole logistic, `s^2 pi^2 / 3 = 3.3 s^2`.
    return np.where(sales > 0, excess, mean), scale**2 * (1 + 2.3 * tail**2)
