"""One module for each command. Each has a function `run`, from the parsed options to a `Report`.

- `evaluate`, `optimize`, `bounds`, `solve` and `learn` work on a model that the options describe.
- `read`, `fit`, `plan` and `backtest` work on a sales file.
- `check` tests the machine's JAX backend.

A command neither prints its result nor writes files. It returns them in its report, so that a
command that fails leaves no files behind, and so that only one of several hosts writes them.
"""
