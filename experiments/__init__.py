"""Studies on the public API: `python -m experiments NAME|all [--quick] [--out DIR]`."""
