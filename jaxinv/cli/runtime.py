"""The process-wide JAX settings that the command line, unlike the library, may change."""

import contextlib
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import NoReturn

from platformdirs import user_cache_path

MAX_CACHE_BYTES = 2**29


def start(options: Namespace) -> None:
    """Keep compiled code, and join the other hosts. A user's settings stand."""
    if not 0 <= options.seed < 2**32:
        raise ValueError(f"the seed must be from 0 to {2**32 - 1}, not {options.seed}")
    _check_hosts(options)
    if options.command == "read":
        return
    import jax

    with contextlib.suppress(OSError, RuntimeError):  # no home, or a read-only one
        if jax.config.values["jax_compilation_cache_dir"] is None:
            folder = user_cache_path("jaxinv", appauthor=False, opinion=False)
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                prune(folder, MAX_CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if is_distributed(options):
        # The collectives print to standard output, which is for the result alone.
        sys.stdout = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)
        # With jax 0.12, a process that loads cached code and one that compiles it wait for ever.
        jax.config.update("jax_enable_compilation_cache", False)
        jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=options.coordinator,  # not every interface
            heartbeat_timeout_seconds=30,
        )


def prune(folder: Path, most: int) -> None:
    """Delete the compiled code that was used longest ago. JAX's own limit fails on older caches."""
    entries = [(x.stat(), x) for x in folder.glob("*-cache")]
    for status, path in sorted(entries, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
        if (most := most - status.st_size) < 0:
            path.unlink(missing_ok=True)


def _check_hosts(options: Namespace) -> None:
    given = [getattr(options, name, None) for name in ("coordinator", "processes", "process_id")]
    if given == [None] * 3:
        return
    if None in given:
        raise ValueError("--coordinator, --processes and --process-id go together")
    host, _, port = options.coordinator.rpartition(":")
    if not host or not port.isdigit() or not 0 < int(port) < 2**16:
        raise ValueError(f"the coordinator must be HOST:PORT, not {options.coordinator!r}")
    if not 0 <= options.process_id < options.processes:
        raise ValueError("--process-id must be from 0 to one less than --processes")


def is_distributed(options: Namespace) -> bool:
    return all(
        getattr(options, x, None) is not None for x in ("coordinator", "processes", "process_id")
    )


def is_leader(options: Namespace) -> bool:
    return not is_distributed(options) or options.process_id == 0


def abandon(error: Exception) -> NoReturn:
    """Leave at once: an orderly exit would wait for processes that may be gone."""
    lost = any(word in str(error).lower() for word in ("gloo", "nccl", "coordination"))
    print(f"jaxinv: error: {'lost another process: ' * lost}{error}", file=sys.stderr, flush=True)
    os._exit(1 if lost or isinstance(error, RuntimeError) else 2)
