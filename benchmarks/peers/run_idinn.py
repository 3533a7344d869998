"""idinn's neural controller, on the dual-sourcing problem and with the settings of its manual.

It trains for a tenth of the manual's 2,000 epochs, which take over ten minutes on two cores.
"""

import json
import time

import torch
from idinn.demand import UniformDemand
from idinn.dual_controller import DualSourcingNeuralController
from idinn.sourcing_model import DualSourcingModel

model = DualSourcingModel(
    regular_lead_time=2,
    expedited_lead_time=0,
    regular_order_cost=0,
    expedited_order_cost=20,
    holding_cost=5,
    shortage_cost=495,
    init_inventory=6,
    demand_generator=UniformDemand(low=0, high=4),
    batch_size=256,
)
controller = DualSourcingNeuralController(activation=torch.nn.CELU(alpha=1))
start = time.perf_counter()
controller.fit(model, sourcing_periods=100, validation_sourcing_periods=1000, epochs=200, seed=123)
seconds = time.perf_counter() - start
with torch.no_grad():
    model.reset()
    cost = float(controller.get_average_cost(model, sourcing_periods=2_000))
print(json.dumps({"seconds": seconds, "cost": cost}))
