"""The solver, the searches, the learners and planning from a file."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from operator import itemgetter
from pathlib import Path

import jax
import numpy as np

import jaxinv as ji
from benchmarks import numpy_ucb
from benchmarks.engine import system
from benchmarks.timing import ROOT, best_times, in_new_process, peak_gb, timed
from experiments.lumpy import DEMANDS, daily
from jaxinv.learn import setting_for


def cold_solve(lead_time: int, tolerance: float) -> dict:
    seconds, found = timed(partial(ji.solve, system(lead_time=lead_time), tolerance=tolerance))
    return {
        "seconds": seconds,
        "states": found.states,
        "profit": found.profit,
        "peak_gb": peak_gb(),
    }


def _quickest(function: str, *arguments: object, rounds: int = 3) -> dict:
    """Of some cold runs."""
    runs = [in_new_process(__name__, function, *arguments) for _ in range(rounds)]
    return min(runs, key=itemgetter("seconds"))


def large_solve() -> dict:
    """At lead time 6 the tolerance is 0.01% of the profit."""
    longest = in_new_process("benchmarks.methods", "cold_solve", 6, 3.4e-3)
    return {"lead time 4": _quickest("cold_solve", 4, 1e-6), "lead time 6": longest}


def time_to_solution() -> dict:
    """(s,q) at lead time 4. The loss is against a grid search with four times the effort."""
    key, results = jax.random.key(0), {}
    for mean in (10, 100, 1_000):
        shop, row = system(mean), {}
        searches = {"grid": ji.grid_search, "gradient": ji.gradient_search}
        works = {name: partial(search, key, shop, "sq") for name, search in searches.items()}
        first = {name: timed(work) for name, work in works.items()}
        best = ji.grid_search(jax.random.key(1), shop, "sq", periods=128_000).policy
        for name, warm in zip(works, best_times(*works.values()), strict=True):
            loss, _ = ji.loss_pct(jax.random.key(2), shop, first[name][1].policy, best)
            row[name] = {"first_seconds": first[name][0], "seconds": warm, "loss_pct": loss}
        results[f"mean {mean}"] = row
    return results


def ucb() -> dict:
    """200 seeds x 1,000 periods. Our time includes running the best policy on the same paths.

    Finding that policy is no part of the learner, and NumPy is spared it: it is timed apart.
    """

    def versus(lead_time: int) -> dict:
        shop = system(lead_time=lead_time)
        study = partial(ji.regret_study, jax.random.key(0), shop, {"ucb": ji.UCB()}, seeds=200)
        first = study()
        seconds, with_search = best_times(
            lambda: study(best=first.best).periods, lambda: study().periods
        )
        ours = first.regrets["ucb"]
        sizes = lead_time, *setting_for(shop).limits, 1_000
        theirs, profits = timed(
            lambda: [numpy_ucb.average_profit(seed, *sizes) for seed in range(200)]
        )
        return {
            "seconds": seconds,
            "numpy_seconds": theirs,
            "ratio": theirs / seconds,
            "ratio_with_search": theirs / with_search,
            "profit": [ours.average_profit[-1], ours.profit_stderr[-1]],
            "numpy_profit": [np.mean(profits), np.std(profits) / 199**0.5],
        }

    return {f"lead time {lead_time}": versus(lead_time) for lead_time in (2, 4, 6)}


def cold_study(demand: str, lead_time: int, family: str, seeds: int = 100) -> dict:
    shop = ji.System(ji.demand.parse(demand), lead_time, patience=0.7, price=4)
    study = partial(ji.regret_study, jax.random.key(0), shop, {"it": ji.GridUCB()}, family=family)
    seconds, found = timed(lambda: study(seeds=seeds).regrets["it"])
    regret = [found.excess_regret_pct[-1], found.excess_regret_stderr[-1]]
    return {"seconds": seconds, "excess_regret_pct": regret, "peak_gb": peak_gb()}


def grid_ucb() -> dict:
    """100 seeds x 1,000 periods, with compiling and the search for the best policy."""
    return {
        "poisson:10": _quickest("cold_study", "poisson:10", 6, "sq"),
        "geometric:10": _quickest("cold_study", "geometric:10", 7, "capped", rounds=1),
    }


def _write_log(path: Path, items: int, periods: int) -> None:
    """Shops with mean demand 1 to 20 and lead time 2, sold out in about a third of periods."""
    rng = np.random.default_rng(0)
    mean = rng.uniform(1, 20, items)
    level = (3 * mean + np.sqrt(3 * mean) / 2).round().astype(int)
    stock, queue, pipeline, lines = level, 0, [0, 0], ["date,item,sales,stock,order"]
    for day in np.datetime64("2020-01-01") + np.arange(periods):
        pipeline.append(np.maximum(level - stock - sum(pipeline), 0))
        supply, wanted = stock + pipeline.pop(0), queue + rng.poisson(mean)
        sales = np.minimum(supply, wanted)
        stock, queue = supply - sales, rng.binomial(wanted - sales, 0.5)
        rows = enumerate(zip(sales, stock, pipeline[-1], strict=True))
        lines += [f"{day},item {i},{sold},{left},{order}" for i, (sold, left, order) in rows]
    path.write_text("\n".join(lines))


def till_log() -> dict:
    """A row for each sale of 500 items over two years; pandas loads it and sums by item and day."""
    import pandas

    def seconds(rows: int) -> list[float]:
        rng = np.random.default_rng(0)
        times = np.datetime64("2023-01-01T00:00:00") + np.sort(
            rng.integers(730 * 86_400, size=rows)
        )
        items = np.char.add("item ", rng.integers(500, size=rows).astype(str))
        log = {"timestamp": times, "receipt_no": np.arange(rows) // 2, "item": items}
        log |= {
            "quantity": rng.integers(1, 5, rows),
            "unit_price": rng.integers(99, 999, rows) / 100,
        }

        def by_pandas() -> int:
            frame = pandas.read_csv(path, parse_dates=["timestamp"])
            return len(frame.groupby(["item", frame.timestamp.dt.floor("D")]).quantity.sum())

        with tempfile.TemporaryDirectory() as folder:
            pandas.DataFrame(log).to_csv(path := Path(folder, "till.csv"), index=False)
            return best_times(lambda: len(ji.read_sales(path)), by_pandas, rounds=2)

    (small, _), (ours, theirs) = seconds(10**5), seconds(10**6)
    return {"seconds": ours, "times_pandas": ours / theirs, "ten_times_the_rows": ours / small}


def _weekly_sales(items: int, weeks: int) -> np.ndarray:
    """Mostly slow movers, with a common season, levels that wander, and lumpy noise."""
    rng, time = np.random.default_rng(0), np.arange(weeks)[:, None]
    levels = rng.lognormal(0.5, 1, items) * np.exp(rng.normal(0, 0.03, (weeks, items)).cumsum(0))
    season = np.exp(0.3 * np.sin(time * np.pi / 26) + 0.7 * (time % 52 == 47))
    return rng.poisson(levels * season * rng.gamma(5, 0.2, (weeks, items)))


def cold_plan(items: int) -> dict:
    """The whole command on 157 weeks; and its error in the three weeks after them."""
    sales, weeks = _weekly_sales(items, 160), np.datetime64("2021-01-04") + 7 * np.arange(157)
    lines = [",".join(["item", *map(str, weeks)])]
    lines += [
        ",".join(map(str, [f"item {i}", *row])) for i, row in enumerate(sales[:157].T.tolist())
    ]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "sales.csv")).write_text("\n".join(lines))
        shelves = [f"item {i},{x},{y},{z}" for i, (x, y, z) in enumerate(sales[154:157].T)]
        (listed := Path(folder, "items.csv")).write_text(
            "\n".join(["item,on_hand,arriving_1,arriving_2", *shelves])
        )
        terms = (
            f"--items={listed}",
            "--lead-time=2",
            "--patience=0",
            "--price=1",
            "--holding=0.2",
            "--json",
        )
        seconds, text = timed(
            partial(subprocess.check_output, [sys.executable, "-m", "jaxinv", "plan", path, *terms])
        )
    means = np.array([x["forecast"][:3] for x in json.loads(text)["items"]]).T
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    return {"seconds": seconds, "peak_gb": peak, "rmse": np.mean((means - sales[157:]) ** 2) ** 0.5}


def forecast() -> dict:
    """Beside statsforecast's AutoETS, with a yearly season and without, on all cores."""
    small, large = (in_new_process(__name__, "cold_plan", x) for x in (599, 30_000))
    command = [ROOT / ".peers/statsforecast/bin/python", ROOT / "benchmarks/peers/run_ets.py"]
    given = json.dumps(_weekly_sales(599, 160).tolist()).encode()
    return {"599 items": small, "30,000 items": large} | json.loads(
        subprocess.check_output(command, input=given)
    )


def intermittent() -> dict:
    """The error of the mean demand of the next 8 days, over that of statsforecast's best method.

    It is measured against the true mean of 200 items x 800 days; the noise of demand would add the
    same to every method's squared error.
    """
    command = [ROOT / ".peers/statsforecast/bin/python", ROOT / "benchmarks/peers/run_croston.py"]
    found = {}
    for name, (mean, draw) in DEMANDS.items():
        sales = draw(np.random.default_rng(0), (800, 200))
        plans = ji.forecast_orders(daily(sales), lead_time=7, price=4, patience=0)
        peers = json.loads(
            subprocess.check_output(command, input=json.dumps(sales.tolist()).encode())
        )
        ours = np.mean([(x.forecast.mean() - mean) ** 2 for x in plans]) ** 0.5
        errors = {k: np.mean((np.array(x) - mean) ** 2) ** 0.5 for k, x in peers.items()}
        best = min(errors, key=errors.__getitem__)
        found[name] = {
            "rmse": ours,
            "best_peer": best,
            "ratio": ours / errors[best],
            "peers": errors,
        }
    return found


def plan() -> dict:
    """Read, fit, plan and backtest; the patience is given, so that every item is planned."""

    def seconds(items: int, periods: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            _write_log(path := Path(folder, "log.csv"), items, periods)
            start = time.perf_counter()
            plans = ji.plan_orders(jax.random.key(0), path, lead_time=2, price=4, patience=0.5)
            assert all(plan.backtest for plan in plans)
            return time.perf_counter() - start

    cold, small, wide = seconds(200, 100), seconds(200, 100), seconds(2_000, 100)
    seconds(16, 1_000)  # compiles for the longer histories
    return {
        "seconds_for_2000_items": wide,
        "compile_seconds": cold - small,
        "ten_times_the_items": wide / small,
        "ten_times_the_periods": seconds(200, 1_000) / small,
        "peak_gb": peak_gb(),
    }


def environments() -> dict:
    """A step of 1,024 copies, against as many steps of one."""
    import gymnasium

    import jaxinv.envs  # noqa: F401

    one = gymnasium.make(name := "jaxinv/PartialBackorder-v0")
    many = gymnasium.make_vec(name, 1_024)
    one.reset(seed=0), many.reset(seed=0)
    loop, vector = best_times(
        lambda: [one.step(9)[1] for _ in range(1_024)],
        lambda: [many.step(np.full(1_024, 9))[1] for _ in range(100)],
    )
    return {"steps_a_second": 102_400 / vector, "ratio": 100 * loop / vector}
