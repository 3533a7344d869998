"""Finding a good policy by simulation, on any model.

There are three methods. `grid_search` and `gradient_search` look for the best integer parameters of
a family of policies, and `train_neural` trains a neural policy. Each ends by scoring its choice on
fresh random numbers, so that the profit it reports has no selection bias.

Read `scoring` first, which all three share, and then each row from left to right:

| Method | Entry point | Its parts |
|---|---|---|
| Grid search | `grid` | `windows` moves and narrows the grid, `racing` picks its best point |
| Gradient search | `gradient` | `descent`, `objective` and `scaling`; `rounding` ends it |
| Neural policies | `neural` | `networks`, `training`, and `rollouts` for a model that jumps |

The gradients come from `jaxinv.relax`. docs/searching.md is the user's guide.
"""
