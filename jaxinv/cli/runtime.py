"""Sets up the process for a command: the cache of compiled code, and the link to other hosts.

Both need JAX's process-wide settings. The library never changes those, since they belong to the
program that imports it. The command line is such a program, so it may.
"""

import contextlib
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import NoReturn

from platformdirs import user_cache_path

# Both are judgements. The cache holds the code of many commands without being a burden on a disk.
# The timeout lets the other hosts notice a dead one soon, without mistaking a busy one for dead.
MAX_CACHE_BYTES = 2**29
HEARTBEAT_TIMEOUT_SECONDS = 30
HOST_OPTIONS = "coordinator", "processes", "process_id"


def start(options: Namespace) -> None:
    """Check the options that concern the process, turn on the cache, and join any other hosts."""
    if not 0 <= options.seed < 2**32:
        raise ValueError(f"the seed must be from 0 to {2**32 - 1}, not {options.seed}")
    _check_hosts(options)
    if options.command == "read":  # it needs no JAX
        return
    _cache_compiled_code()
    if is_distributed(options):
        _join_hosts(options)


def _cache_compiled_code() -> None:
    """Keep all compiled code in the user's cache folder, unless they have chosen another folder."""
    import jax

    with contextlib.suppress(OSError, RuntimeError):  # there is no home folder, or it is read-only
        if jax.config.values["jax_compilation_cache_dir"] is None:
            folder = user_cache_path("jaxinv", appauthor=False, opinion=False)
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                prune_cache(folder, MAX_CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def prune_cache(folder: Path, max_bytes: int) -> None:
    """Delete the least recently used compiled code. JAX's own size limit fails on older caches."""
    entries = [(path, path.stat()) for path in folder.glob("*-cache")]
    entries.sort(key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime))
    total_bytes = 0
    for path, status in entries:
        total_bytes += status.st_size
        if total_bytes > max_bytes:
            path.unlink(missing_ok=True)


def _check_hosts(options: Namespace) -> None:
    """Raise `ValueError` unless the three options for hosts are all absent, or all valid."""
    if all(getattr(options, name, None) is None for name in HOST_OPTIONS):
        return
    if not is_distributed(options):
        raise ValueError("--coordinator, --processes and --process-id go together")
    host, _, port = options.coordinator.rpartition(":")
    if not host or not port.isdigit() or not 0 < int(port) < 2**16:
        raise ValueError(f"the coordinator must be HOST:PORT, not {options.coordinator!r}")
    if not 0 <= options.process_id < options.processes:
        raise ValueError("--process-id must be from 0 to one less than --processes")


def _join_hosts(options: Namespace) -> None:
    """Connect to the other processes through JAX's distributed runtime, and wait until all of them
    have done so. The engine then shares the sample paths out among them."""
    import jax

    # JAX's collectives print to standard output, which is for the result alone. So keep a private
    # copy of it for Python, and send everything else that is written there to standard error.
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
        coordinator_bind_address=options.coordinator,  # and not every interface
        heartbeat_timeout_seconds=HEARTBEAT_TIMEOUT_SECONDS,
    )


def is_distributed(options: Namespace) -> bool:
    """Return whether the command runs as one of several processes."""
    return all(getattr(options, name, None) is not None for name in HOST_OPTIONS)


def is_leader(options: Namespace) -> bool:
    """Return whether this process is the one that prints the result and writes the files."""
    return not is_distributed(options) or options.process_id == 0


def exit_at_once(error: Exception) -> NoReturn:
    """Report an error and exit. An orderly exit would wait for hosts that may be gone."""
    lost_a_host = any(word in str(error).lower() for word in ("gloo", "nccl", "coordination"))
    cause = f"lost another process: {error}" if lost_a_host else error
    print(f"jaxinv: error: {cause}", file=sys.stderr, flush=True)
    os._exit(1 if lost_a_host or isinstance(error, RuntimeError) else 2)
