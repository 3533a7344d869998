"""A plausible demand sequence behind censored sales."""

import numpy as np

PARTICLES = 200


def impute_demand(
    rng: np.random.Generator, pmf: np.ndarray, patience: float, sales: np.ndarray, stock: np.ndarray
) -> np.ndarray:
    """One draw of the demands given the record, by a particle filter over the queue.

    Demand equals sales where stock was left and no one can have been waiting. NaN stays NaN, and
    no queue is carried over a missing period.
    """
    masses = np.append(pmf, 0)
    at_least = np.cumsum(masses[::-1])[::-1]
    demands, queue = sales.copy(), np.zeros(PARTICLES, int)
    episode: list[tuple[int, np.ndarray, np.ndarray]] = []  # period, demands, parents

    def close_episode() -> None:
        particle = 0  # resampling has left them all equally likely
        while episode:
            period, drawn, parents = episode.pop()
            demands[period], particle = drawn[particle], parents[particle]
        queue[:] = 0

    for t, (sold, left) in enumerate(zip(sales, stock, strict=True)):
        if np.isnan(sold + left) or (left > 0 and not episode):
            close_episode()
            continue
        needed = int(sold) - queue  # the new demand, or the least it can be if stock ran out
        cell = np.clip(needed, 0, len(pmf))
        weights = 1e-300 + (at_least[cell] if left == 0 else masses[cell] * (needed >= 0))
        parents = np.searchsorted(np.cumsum(weights), rng.random(PARTICLES) * weights.sum())
        parents = parents.clip(max=PARTICLES - 1)
        needed = needed[parents]
        drawn = np.maximum(needed, 0)
        if left == 0:
            beyond = rng.random(PARTICLES) * at_least[cell[parents]]
            drawn = np.maximum(np.searchsorted(-at_least, -beyond) - 1, drawn)
            queue[:] = rng.binomial(drawn - needed, patience)
        episode.append((t, drawn, parents))
        if left > 0:
            close_episode()
    close_episode()
    return demands
