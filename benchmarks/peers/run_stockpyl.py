"""Full backlog, Poisson(5), base-stock 18, backorder cost 4. Its lead time 3 is our 2."""

import json
import sys
import time

import numpy as np
from stockpyl.sim import simulation
from stockpyl.supply_chain_network import single_stage_system

(periods,) = json.loads(sys.argv[1])
costs, start = [], time.perf_counter()
for seed in range(1, 9):
    network = single_stage_system(
        holding_cost=1,
        stockout_cost=4,
        shipment_lead_time=3,
        demand_type="P",
        mean=5,
        policy_type="BS",
        base_stock_level=18,
    )
    total = simulation(
        network, periods // 8, rand_seed=seed, progress_bar=False, consistency_checks="N"
    )
    costs.append(total / (periods // 8))
seconds = time.perf_counter() - start
print(json.dumps({"seconds": seconds, "cost": np.mean(costs), "stderr": np.std(costs) / 7**0.5}))
