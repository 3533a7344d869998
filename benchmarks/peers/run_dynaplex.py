"""Lost sales, Poisson(5), lead time 2, price 39, through DynaPlex's public API."""

import json
import os
import sys
import time

from dynaplex import DiscreteDist, PolicyComparer
from dynaplex.models.lost_sales import BaseStockPolicy, LostSalesMDP

levels, seeds, periods = json.loads(sys.argv[1])
# Its base-stock policy caps each order. The flag lifts the cap far above one period's demand.
model = LostSalesMDP(
    39.0, 1.0, 2, DiscreteDist.poisson(5.0), bound_order_size_to_max_system_inv=True
)
comparer = PolicyComparer(
    model,
    number_of_trajectories=seeds,
    warmup_time=128,
    horizon=periods,
    workers=os.cpu_count(),
    checks=False,
)
policies, times = [BaseStockPolicy(model, level) for level in levels], []
for _ in range(3):
    start = time.perf_counter()
    results = [comparer.assess(policy) for policy in policies]
    times.append(time.perf_counter() - start)
costs, stderrs = [x.mean for x in results], [x.error for x in results]
print(json.dumps({"seconds": min(times), "cost": costs, "stderr": stderrs}))
