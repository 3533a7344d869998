"""The paper's Algorithm 1 in NumPy, for one seed: Poisson(10), patience 0.7, price 4."""

import numpy as np


def average_profit(seed: int, lead_time: int, s_max: int, q_max: int, periods: int) -> float:
    rng = np.random.default_rng(seed)
    s, q = np.indices((s_max + 1, q_max + 1)).reshape(2, -1)
    apart = np.maximum(abs(s[:, None] - s), abs(q[:, None] - q)).astype(np.int16)
    demands = rng.poisson(10, periods).tolist()
    sales = min(s_max + q_max, demands[0])
    stock, queue, pipeline = s_max + q_max - sales, 0, [0] * lead_time
    total, rewards = 4 * sales - stock, 5.0 * np.minimum(s + q, sales) - (s + q)
    counts, plays, eta, epoch = np.ones(len(s), np.int32), np.ones(len(s), int), 0, 0
    while eta < periods - 1:
        epoch += 1
        near = (apart <= int(64 / max(eta, 1) ** 0.5)) & (counts >= counts[:, None])
        bonus = (np.sqrt(2 * (counts - 1) * (2 * epoch + 1) * np.log(2)) + 1) / counts
        index = near @ (rewards + (epoch > 1) * 10.0 ** (-2 * lead_time) * bonus) / near.sum(1)
        arm = rng.choice(np.flatnonzero(index >= index.max() - 1e-13))
        plays[arm] += 1
        level, extra, valid = int(s[arm]), int(q[arm]), []
        for demand in demands[eta + 1 : eta + 1 + 2 ** plays[arm]]:
            held = stock + sum(pipeline)
            pipeline.append(max(level + extra * (stock == 0) - held, 0))
            supply, wanted = stock + pipeline.pop(0), queue + demand
            sales = min(supply, wanted)
            stock, queue = supply - sales, rng.binomial(wanted - sales, 0.7)
            total += 4 * sales - stock
            if valid or held <= level + extra:
                valid.append(4 * sales - stock)
        eta += 2 ** plays[arm]
        if valid:
            rewards[arm], counts[arm] = np.mean(valid), len(valid)
    return total / periods
