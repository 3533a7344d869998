"""The `jaxinv` command line. It holds arguments and output, and leaves mathematics to the library.

`main` runs a command in four steps, which are also the order in which to read the package:

1. `arguments` parses the command line. The longer help texts are in `help_texts`.
2. `runtime` sets up the process: the cache of compiled code, and any other hosts.
3. The command's module in `commands` does the work, and returns a `Report`.
4. `report` writes the report's files, and prints it as text or as JSON.

The commands share the other modules. `inputs` and `models` turn options into the library's objects,
`averages` and `figures` present a policy's results, and `reading` and `sales` load sales files.

JAX takes long to import, so a command's module is imported only when it runs. `--help` and
`jaxinv read` never load JAX.
"""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from jaxinv.cli import report, runtime
from jaxinv.cli.arguments import parser
from jaxinv.tables.messages import printable

BAD_INPUT = 2  # the exit status that argparse uses too
# Importing JAX and tracing make many objects and little garbage, so collect it rarely. The number
# of allocations between collections is a judgement; Python's default is 2,000 or fewer.
GARBAGE_THRESHOLD = 200_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command.

    Args:
        arguments: The words after `jaxinv`; by default, those of this process.

    Returns:
        The exit status: 0 for success, 1 if `jaxinv check` found a difference, and 2 for bad input.
    """
    options = parser().parse_args(arguments)
    try:
        runtime.start(options)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: report.warn(str(message))
            result = import_module(f"jaxinv.cli.commands.{options.command}").run(options)
            if runtime.is_leader(options):
                report.deliver(result, options)
            return result.status
    except BrokenPipeError:
        # The reader, such as `head`, has stopped. Keep Python's last flush from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, OSError, RuntimeError) as error:
        if runtime.is_distributed(options):
            runtime.exit_at_once(error)
        if isinstance(error, RuntimeError):  # not the user's mistake, so show the traceback
            raise
        print(f"jaxinv: error: {printable(str(error))}", file=sys.stderr)
        return BAD_INPUT


def run() -> None:
    """Run `main` as a whole process, and exit with its status. This is the installed script."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler would wait for compiled code
    gc.set_threshold(GARBAGE_THRESHOLD)
    status = main()
    gc.freeze()  # skip the collection at exit
    sys.exit(status)
