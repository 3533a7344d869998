"""Running independent tasks on all cores, devices and hosts.

A *worker* is a Python thread that calls compiled code on one device. JAX releases Python's lock
while that code runs, so the threads run in parallel. On a CPU there is a worker for each core, and
otherwise one for each device. Each takes the next waiting task when it finishes one.

Under `jax.distributed`, every host runs the same program and takes its share of the tasks. The
hosts communicate only at the end, to exchange results. So no task waits for another in a collective
operation, and tasks may take very different times.
"""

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
# The rows that `in_batches` runs in one call. It is a judgement: more rows spread the fixed cost of
# a call, and fewer balance the workers better.
BATCH = 32
CGROUPS = Path("/sys/fs/cgroup")
# JAX keeps these settings for each thread, so a worker has to be given those of its caller.
THREAD_SETTINGS = [
    "enable_x64",
    "numpy_rank_promotion",
    "numpy_dtype_promotion",
    "disable_jit",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "debug_nans",
    "log_compiles",
    "default_device",
]


def core_count() -> int:
    """Return the cores that this process may use, by its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_cpu_quotas(CGROUPS)])


@functools.cache
def _cpu_quotas(root: Path) -> list[int]:
    """Return the CPU quotas, in cores, of this process's Linux control groups and their parents.

    Both versions of the interface give a quota as microseconds of CPU time in each period.
    """
    groups = {Path("/")}
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().split():
            group = Path(line.split(":", 2)[2])
            groups |= {group, *group.parents}
    quotas = []
    for group in (x.relative_to("/") for x in groups):
        version_1 = [root / "cpu" / group / f"cpu.cfs_{x}_us" for x in ("quota", "period")]
        version_2 = [root / group / "cpu.max"]
        for files in version_2, version_1:
            with contextlib.suppress(OSError, ValueError):  # no such group, or no limit
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return quotas


def _worker_devices() -> list[jax.Device]:
    """Return the device of each worker on this host."""
    chosen = jax.default_device.value
    devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
    if devices[0].platform != "cpu":
        return devices
    # All workers use the same CPU device, so that they share their compiled code. If the user has
    # set a number of CPU devices, that is the number of workers.
    is_set = getattr(jax.config, "jax_num_cpu_devices", -1) > 0
    is_set |= "platform_device_count" in os.environ.get("XLA_FLAGS", "")
    return [devices[0]] * (len(devices) if is_set else core_count())


def worker_count() -> int:
    """Return the workers on all hosts. Every host gets the same answer, and so the same tasks."""
    local = len(_worker_devices())
    return _sum_over_hosts(local) if jax.process_count() > 1 else local


@functools.cache
def _sum_over_hosts(count: int) -> int:
    return int(sum(_all_gather([np.int32(count)], jax.process_count())))


class _CancelledError(Exception):
    """Stops a task, because another one failed or the user interrupted."""


def _with_current_settings(function: Callable[..., T]) -> Callable[..., T]:
    """Make `function` run under this thread's JAX settings, whichever thread calls it."""
    settings = {name: getattr(jax.config, f"jax_{name}") for name in THREAD_SETTINGS}

    def call(*arguments: object) -> T:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            return function(*arguments)

    return call


def in_parallel(main: Callable[[], T], background: Callable[[], U]) -> tuple[T, U]:
    """Call two functions in parallel if there is a core to spare, and return both results.

    Compiling keeps only one core busy, so this is how two programs are compiled at once.
    """
    if jax.process_count() > 1 or len(_worker_devices()) == 1:  # hosts must keep the same order
        return main(), background()
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(_with_current_settings(background))
        return main(), pending.result()


def run_tasks(
    task: Callable[[int, Progress], T], count: int, progress: Progress | None = None
) -> list[T]:
    """Run `task(i, report)` for each `i < count`, on all workers of all hosts.

    Args:
        task: Calls compiled code, on arrays that are not committed to a device. It should call
            `report` now and then, which is also where it is stopped if another task fails. All
            tasks must return pytrees of the same shapes.
        count: The number of tasks.
        progress: Receives the amounts reported, scaled up for the other hosts.

    Returns:
        The results in order, as NumPy arrays. Every host gets all of them.
    """
    hosts, devices = jax.process_count(), _worker_devices()
    # Tasks go to the hosts in turn, since neighbouring tasks tend to cost alike. The last task is
    # repeated until all hosts have equally many.
    padded_count = count + -count % hosts
    local_tasks = [min(i, count - 1) for i in range(jax.process_index(), padded_count, hosts)]
    waiting, results = iter(local_tasks), {}
    progress_lock, stop = threading.Lock(), threading.Event()

    def report(amount: int) -> None:
        if stop.is_set():
            raise _CancelledError
        if progress is not None and amount:
            with progress_lock:
                progress(amount * hosts)

    @_with_current_settings
    def work(device: jax.Device) -> None:
        # The default device is part of JAX's cache key, so setting it needlessly would retrace.
        placed = jax.default_device(device) if len(set(devices)) > 1 else contextlib.nullcontext()
        try:
            with placed:
                for index in waiting:  # all workers share this iterator
                    if stop.is_set():
                        break
                    results[index] = jax.device_get(task(index, report))
        except _CancelledError:
            pass
        except BaseException:
            stop.set()
            raise

    first, *others = devices[: len(local_tasks)]
    with ThreadPoolExecutor(len(others) or 1) as pool:
        futures = [pool.submit(work, device) for device in others]
        try:
            work(first)
            for future in futures:
                future.result()
        finally:
            stop.set()
    local_results = [results[i] for i in local_tasks]
    return local_results if hosts == 1 else _all_gather(local_results, count)


def run_tasks_after_the_first(task: Callable[[int, Progress], T], count: int) -> list[T]:
    """Run tasks as `run_tasks` does, but the first alone, so that their code is compiled once."""
    results = run_tasks(task, 1)
    if count > 1:
        results += run_tasks(lambda index, report: task(index + 1, report), count - 1)
    return results


def rescaled_progress(progress: Progress | None, steps: int, total: int) -> Progress:
    """Return a callback whose `steps` units reach `progress` as `total` whole units."""
    done = 0

    def report(amount: int) -> None:
        nonlocal done
        before = done * total // steps
        done = min(done + amount, steps)
        after = done * total // steps
        if progress is not None and after > before:
            progress(after - before)

    return report


def in_batches(
    function: Callable[..., T], rows: Sequence[chex.ArrayTree], *static: Hashable
) -> list[T]:
    """Return `function(row, *static)` for many rows of the same shapes, on all workers.

    This is for rows that are each too little work to pay for a call of compiled code. They are
    dealt in turn into batches of up to `BATCH`, so that every worker gets equally many batches.
    """
    count = worker_count() * math.ceil(len(rows) / (worker_count() * BATCH))
    batches = [rows[i::count] for i in range(min(count, len(rows)))]

    def run(index: int, report: Progress) -> T:
        batch = batches[index]
        padded = [*batch, *[batch[0]] * (BATCH - len(batch))]
        stacked = jax.tree.map(lambda *leaves: np.array(leaves), *padded)
        return _map_first_rows(function, static, stacked, np.int32(len(batch)))

    flat_batches = [jax.tree.flatten(x) for x in run_tasks(run, len(batches))]
    results = []
    for i in range(len(rows)):
        leaves, structure = flat_batches[i % count]
        results.append(jax.tree.unflatten(structure, [leaf[i // count] for leaf in leaves]))
    return results


@functools.partial(tuning.compiled, static=("function", "static"))
def _map_first_rows(
    function: Callable[..., T], static: tuple[Hashable, ...], batch: chex.ArrayTree, count: Number
) -> T:
    """Map over the first `count` rows and give zeros for the rest, so one program serves all."""
    run = jax.jit(lambda i: function(jax.tree.map(lambda x: x[i], batch), *static))
    zeros = jax.tree.map(jnp.zeros_like, run.eval_shape(count))  # traced once, for both uses
    indices = jnp.arange(BATCH, dtype=jnp.int32)
    return lax.map(lambda i: lax.cond(i < count, run, lambda _: zeros, i), indices)


def _all_gather(local: list[T], count: int) -> list[T]:
    """Exchange the hosts' results, and return the first `count` in the order of their tasks.

    Entry i of host h is the result of task `i * hosts + h`.
    """
    from jax.experimental import multihost_utils

    def to_bytes(x: np.ndarray) -> np.ndarray:  # since JAX would round float64 to float32
        return np.frombuffer(np.array(x).tobytes(), np.uint8)

    def from_bytes(host: int, data: np.ndarray, like: np.ndarray) -> np.ndarray:
        return np.array(data[host]).view(np.asarray(like).dtype).reshape(np.shape(like))

    # This barrier waits for as long as the other hosts are alive. A collective would time out.
    with multihost_utils.live_devices(jax.devices()) as alive:
        if len(alive) < jax.device_count():
            raise RuntimeError("the coordination service has lost a process")
        rounds = [multihost_utils.process_allgather(jax.tree.map(to_bytes, x)) for x in local]
    results = [
        jax.tree.map(functools.partial(from_bytes, host), gathered, local[0])
        for gathered, host in itertools.product(rounds, range(jax.process_count()))
    ]
    return results[:count]
