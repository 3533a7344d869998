"""The `jaxinv` command: arguments, tables and JSON."""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from jaxinv.cli import report, runtime
from jaxinv.cli.arguments import parser
from jaxinv.tables.words import printable


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 0; 1 for a failed check; 2 for bad input."""
    options = parser().parse_args(arguments)
    try:
        runtime.start(options)
        module, function = options.handler.split(":")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: report.warn(str(message))
            result = getattr(import_module(f"jaxinv.cli.{module}"), function)(options)
            if runtime.is_leader(options):
                report.deliver(result, options)
            return result.status
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, RuntimeError) as error:
        if runtime.is_distributed(options):
            runtime.abandon(error)
        if isinstance(error, RuntimeError):
            raise
        print(f"jaxinv: error: {printable(str(error))}", file=sys.stderr)
        return 2
    return 0


def run() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler would wait for compiled code
    # Loading JAX and tracing make many objects and little garbage, and the end needs no sweep.
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)
