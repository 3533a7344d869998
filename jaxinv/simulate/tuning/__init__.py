"""Everything that depends on the hardware: above all, accelerations that change no result.

The rest of the library calls only the names exported here, and so stays free of choices about the
hardware. Those choices follow from what the traced code of a model and a policy does, and never
from their classes, so a user's model is treated like a built-in one.

On a CPU, the aim is one tight loop over vectors of lanes. XLA would by default run each group of
fused operations as a separate *kernel*, with a fixed cost that dwarfs the arithmetic of a period.
So the whole loop is compiled as a single *native routine* where its operations allow. On a GPU, the
aim is to launch few kernels, and never to wait for the host.

Read the modules in this order:

1. `compiler` has the switches, XLA's options and hints, and small operations that are written
   differently for a CPU and a GPU.
2. `analysis` classifies the code of a period from its trace.
3. `tiling` chooses the sizes of tiles and blocks.
4. `schedule` lists the ways to run a task, and writes the loops over chunks and periods.
5. `body` gives those loops the period, either as it was written or rewritten on scalars.
6. `scalars` does that rewriting, in int16 wherever `intervals` proves that to be exact.

`JAXINV_HINTS=0` switches every acceleration off, and a list such as
`JAXINV_HINTS=no-int16,no-unrolling` switches off some. docs/engine.md describes them, and
docs/performance.md measures what each one gains.
"""

from jaxinv.simulate.tuning.analysis import natively
from jaxinv.simulate.tuning.compiler import (
    ROWS,
    added_at,
    at,
    bounded_loop,
    compiled,
    computed_together,
    exact_products,
    native_if,
    on_cpu,
    one_at_a_time,
    over_rows,
    stored,
    summed,
    with_entry,
    with_row,
)
from jaxinv.simulate.tuning.schedule import PeriodCode, Schedule, schedules
from jaxinv.simulate.tuning.tiling import Workload

__all__ = [
    "ROWS",
    "PeriodCode",
    "Schedule",
    "Workload",
    "added_at",
    "at",
    "bounded_loop",
    "compiled",
    "computed_together",
    "exact_products",
    "native_if",
    "natively",
    "on_cpu",
    "one_at_a_time",
    "over_rows",
    "schedules",
    "stored",
    "summed",
    "with_entry",
    "with_row",
]
