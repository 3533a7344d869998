"""All that makes code faster and changes no result. The rest of the library only calls these names.

It goes by what the code of a model and a policy does, never by their classes. `JAXINV_HINTS=0`
switches all of it off, and a list such as `JAXINV_HINTS=no-int16,no-unrolling` some of it.
docs/performance.md has what each part earns.

| Module | Job |
|---|---|
| `compiler` | The switches, XLA's options, and hints to its CPU compiler |
| `traits` | What kind of work a period does, and whether a native routine can hold a function |
| `scalars`, `intervals` | A period rewritten on single numbers, in int16 where a bound allows |
| `form` | That rewritten period as the loop takes it, with its checks |
| `schedule` | Tiles, chunks and unrolling, to suit the hardware |
"""

from jaxinv.simulate.tuning.compiler import (
    ROWS,
    added_at,
    at,
    compiled,
    computed_together,
    exact_products,
    native_if,
    on_cpu,
    one_at_a_time,
    over_rows,
    repeated,
    stored,
    summed,
    with_entry,
    with_row,
)
from jaxinv.simulate.tuning.schedule import Code, Schedule, Work, schedules
from jaxinv.simulate.tuning.traits import natively

__all__ = [
    "ROWS",
    "Code",
    "Schedule",
    "Work",
    "added_at",
    "at",
    "compiled",
    "computed_together",
    "exact_products",
    "native_if",
    "natively",
    "on_cpu",
    "one_at_a_time",
    "over_rows",
    "repeated",
    "schedules",
    "stored",
    "summed",
    "with_entry",
    "with_row",
]
