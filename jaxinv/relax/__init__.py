"""The second reading of a model's `step`: on real numbers, so that profit has a gradient.

| Module | Job |
|---|---|
| `chance`, `kinks` | Thinning between whole numbers, and a policy's corners rounded |
| `form` | Which numbers become real, and where a rule jumps |
| `paths` | A period on real or on whole numbers, and runs of them |
| `window`, `parameters` | A long run's average, and a policy's whole parameters |
| `coupling` | Derivatives in probabilities, from coupled pairs of discrete paths |
| `differences` | Slopes in a policy's parameters, where a rule jumps |
| `profit` | `relaxed_profit`, which puts these together |
"""
