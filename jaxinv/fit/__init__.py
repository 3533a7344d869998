"""Estimation of demand and patience from sales, which stock-outs censor.

The package has two independent halves. The first fits a stationary demand distribution and a
patience to a sales history, by penalised maximum likelihood. It serves `fit_sales` and the
model-based learners. Read it in this order:

1. `likelihood`: the likelihood of censored sales, by a forward-backward filter.
2. `pmf`: exponential tilts of a demand distribution, and its shrinkage toward a smooth curve.
3. `em`: the maximisation, by EM with a Newton step.
4. `uncertainty`: standard errors, the interval for the patience, and plausible models.
5. `batch`: the fit of every item of a sales file.

`linalg` has their small matrix routines.

The second half forecasts demand that changes over time, for the planner. Start at `forecast`.
"""
