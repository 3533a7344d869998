"""Independent tasks over cores, devices and hosts. None waits in a collective for another."""

import contextlib
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxinv.core.checks import Number, Progress
from jaxinv.simulate import tuning

T = TypeVar("T")
U = TypeVar("U")
BATCH = 32  # rows in a call
CGROUPS = Path("/sys/fs/cgroup")
# JAX holds these for each thread, so workers must be told the caller's.
SETTINGS = ["enable_x64", "numpy_rank_promotion", "numpy_dtype_promotion", "disable_jit"]
SETTINGS += ["default_matmul_precision", "default_prng_impl", "threefry_partitionable"]
SETTINGS += ["debug_nans", "log_compiles", "default_device"]


def core_count() -> int:
    """The cores that this process may use, by its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, *_quotas(CGROUPS), 2**16)


@functools.cache
def _quotas(root: Path) -> list[int]:
    """In cores, of this process's control groups and those above them."""
    limits, groups = [], {Path("/")}
    with contextlib.suppress(OSError):
        groups |= {Path(x.split(":", 2)[2]) for x in Path("/proc/self/cgroup").read_text().split()}
    for group in {x.relative_to("/") for own in groups for x in (own, *own.parents)}:
        version_1 = [root / "cpu" / group / f"cpu.cfs_{x}_us" for x in ("quota", "period")]
        for files in [root / group / "cpu.max"], version_1:
            with contextlib.suppress(OSError, ValueError):  # no such group, or no limit
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                limits += [math.ceil(quota / period)] * (quota > 0)
    return limits


def _workers() -> list[jax.Device]:
    """The device of each of this host's threads."""
    chosen = jax.default_device.value
    devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
    if devices[0].platform != "cpu":
        return devices
    # Threads that share a CPU device run side by side, and share their compiled code.
    is_set = getattr(jax.config, "jax_num_cpu_devices", -1) > 0
    is_set |= "platform_device_count" in os.environ.get("XLA_FLAGS", "")
    return devices[:1] * (len(devices) if is_set else core_count())


def worker_count() -> int:
    """On all hosts; each gives the same answer, so that all cut the work alike."""
    return _on_all_hosts(len(_workers())) if jax.process_count() > 1 else len(_workers())


@functools.cache
def _on_all_hosts(count: int) -> int:
    return int(sum(_exchanged([np.int32(count)], jax.process_count())))


class _CalledOffError(Exception):
    """Another task failed, or the user interrupted."""


def _with_these_settings(function: Callable[..., T]) -> Callable[..., T]:
    settings = {x: getattr(jax.config, f"jax_{x}") for x in SETTINGS}

    def call(*arguments: object) -> T:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            return function(*arguments)

    return call


def side_by_side(main: Callable[[], T], brief: Callable[[], U]) -> tuple[T, U]:
    """Both results. Compiling keeps one core busy, so another may as well work meanwhile."""
    if jax.process_count() > 1 or len(_workers()) == 1:  # hosts must call in the same order
        return main(), brief()
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(_with_these_settings(brief))
        return main(), pending.result()


def run_tasks(
    task: Callable[[int, Progress], T], count: int, progress: Progress | None = None
) -> list[T]:
    """`task(i, report)` for each `i < count`, as NumPy arrays of the same shapes, on every host.

    A task calls compiled code on arrays that are tied to no device, and `report`s as it goes.
    """
    hosts, workers = jax.process_count(), _workers()
    # Dealt like cards, as neighbours tend to cost alike. The last task evens out the hands.
    mine = [min(i, count - 1) for i in range(jax.process_index(), count + -count % hosts, hosts)]
    waiting, done, lock, stop = iter(mine), {}, threading.Lock(), threading.Event()

    def report(amount: int) -> None:
        if stop.is_set():
            raise _CalledOffError
        if progress is not None and amount:
            with lock:
                progress(amount * hosts)

    @_with_these_settings
    def work(device: jax.Device) -> None:
        # Naming a device where there is no choice would have the caller's traces made again.
        placed = jax.default_device(device) if len(set(workers)) > 1 else contextlib.nullcontext()
        try:
            with placed:
                while not stop.is_set() and (i := next(waiting, None)) is not None:
                    done[i] = jax.device_get(task(i, report))
        except _CalledOffError:
            pass
        except BaseException:
            stop.set()
            raise

    first, *others = workers[: len(mine)]
    with ThreadPoolExecutor(len(others) or 1) as pool:
        helpers = [pool.submit(work, device) for device in others]
        try:
            work(first)
            for helper in helpers:
                helper.result()
        finally:
            stop.set()
    results = [done[i] for i in mine]
    return results if hosts == 1 else _exchanged(results, count)


def run_tasks_after_the_first(task: Callable[[int, Progress], T], count: int) -> list[T]:
    """As `run_tasks`, for tasks that share a program. Each thread would compile it anew."""
    first = run_tasks(task, 1)
    return first + run_tasks(lambda i, x: task(i + 1, x), count - 1) if count > 1 else first


def rescaled(progress: Progress | None, steps: int, worth: int) -> Progress:
    """Takes reports that add up to `steps`, and passes on ones that add up to `worth`."""
    done = 0

    def report(more: int) -> None:
        nonlocal done
        before, done = done * worth // steps, min(done + more, steps)
        if progress is not None and done * worth // steps > before:
            progress(done * worth // steps - before)

    return report


def in_batches(
    function: Callable[..., T], rows: Sequence[chex.ArrayTree], *static: Hashable
) -> list[T]:
    """`function(row, *static)` for many rows of the same shapes, too small for a call each."""
    count = worker_count() * math.ceil(len(rows) / (worker_count() * BATCH))
    batches = [rows[i::count] for i in range(min(count, len(rows)))]

    def run(index: int, report: Progress) -> T:
        batch = batches[index]
        columns = jax.tree.map(lambda *x: np.array(x + x[:1] * (BATCH - len(x))), *batch)
        return _first_rows(function, static, columns, np.int32(len(batch)))

    stacks = [jax.tree.flatten(x) for x in run_tasks(run, len(batches))]
    places = (divmod(i, count) for i in range(len(rows)))
    return [jax.tree.unflatten(stacks[i][1], [x[row] for x in stacks[i][0]]) for row, i in places]


@functools.partial(tuning.compiled, static=("function", "static"))
def _first_rows(
    function: Callable[..., T], static: tuple[Hashable, ...], columns: chex.ArrayTree, count: Number
) -> T:
    """Zeros stand in past `count`, so that a short batch needs no new code."""
    run = jax.jit(lambda i: function(jax.tree.map(lambda x: x[i], columns), *static))
    skipped = jax.tree.map(jnp.zeros_like, run.eval_shape(count))  # traced once, for both uses
    indices = jnp.arange(BATCH, dtype=jnp.int32)
    return lax.map(lambda i: lax.cond(i < count, run, lambda _: skipped, i), indices)


def _exchanged(mine: list[T], count: int) -> list[T]:
    from jax.experimental import multihost_utils

    # This barrier waits as long as the others live; a collective would time out.
    with multihost_utils.live_devices(jax.devices()) as alive:
        if len(alive) < jax.device_count():
            raise RuntimeError("the coordination service has lost a process")
        # As bytes, since JAX would round float64 to float32.
        sent = [
            jax.tree.map(lambda x: np.frombuffer(np.array(x).tobytes(), np.uint8), x) for x in mine
        ]
        rounds = [multihost_utils.process_allgather(x) for x in sent]

    def received(host: int, data: np.ndarray, like: np.ndarray) -> np.ndarray:
        return np.array(data[host]).view(np.asarray(like).dtype).reshape(np.shape(like))

    return [
        jax.tree.map(functools.partial(received, host), gathered, mine[0])
        for gathered, host in itertools.product(rounds, range(jax.process_count()))
    ][:count]
