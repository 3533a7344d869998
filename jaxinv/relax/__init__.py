"""Gradients of a model's long-run average profit.

An inventory system counts whole units, so a simulation of it has no useful derivative. This
package runs the model's own `step` on real numbers instead, which we call the *relaxation*, and
differentiates the sample paths with JAX. That pathwise derivative misses two things: the effect of
a change in a probability, and the effect of a *jump*, which is a discontinuity such as an order
cost or a reorder point. Each of the two has an estimator of its own, on the discrete system.

Start with `profit`, which has `relaxed_profit` and adds up the three estimators. Then read:

| Module | Contents |
|---|---|
| `chance` | Binomial thinning of a real number of units |
| `kinks` | Smooth versions of a policy's minima, maxima and thresholds |
| `form`, `jumps` | Which parts of the state become real, and whether a model or a policy jumps |
| `paths` | One period, relaxed or discrete, and a scan over periods |
| `window` | The average over a long run, with checkpoints for the gradient |
| `parameters` | A policy's integer parameters, as one real vector |
| `coupling` | Derivatives in probabilities, from coupled pairs of sample paths |
| `differences` | Derivatives across a jump, from finite differences |

`jaxinv.search` descends on the sample paths of `paths`. docs/gradients.md is the user's guide.
"""
