"""Run each benchmark in a new process, so that its peak memory and compile time are its own."""

import argparse
import json
import os
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks.timing import in_new_process
from jaxinv.tables.files import replacing

# Each benchmark is a function, in this module of the package.
BENCHMARKS = {
    "grid": "engine",
    "narrow_and_long": "engine",
    "accelerations": "engine",
    "extras": "engine",
    "scaling": "engine",
    "limits": "engine",
    "cores": "engine",
    "command_line": "engine",
    "model_grids": "models",
    "largest_instances": "models",
    "many_shops": "models",
    "idinn": "rivals",
    "dynaplex": "rivals",
    "stockpyl": "rivals",
    "mdpax": "rivals",
    "mdpax_perishable": "rivals",
    "h100": "rivals",
    "large_solve": "methods",
    "time_to_solution": "methods",
    "ucb": "methods",
    "grid_ucb": "methods",
    "till_log": "methods",
    "forecast": "methods",
    "intermittent": "methods",
    "environments": "methods",
    "plan": "methods",
}
# These compare with the last release. They guard against a slowdown, and `all` leaves them out.
MODULES = BENCHMARKS | dict.fromkeys(["release", "release_solve", "release_study"], "release")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks")
    parser.add_argument(
        "names",
        nargs="+",
        choices=[*MODULES, "all"],
        metavar="NAME",
        help=", ".join([*MODULES, "all"]),
    )
    parser.add_argument("--out", type=Path, help="a JSON file to add the results to")
    options = parser.parse_args()
    setup = f"python {'.'.join(platform.python_version_tuple()[:2])}, jax {version('jax')}"
    for name in BENCHMARKS if "all" in options.names else options.names:
        result = in_new_process(f"benchmarks.{MODULES[name]}", name) | {"cores": os.cpu_count()}
        result = json.loads(json.dumps(result), parse_float=lambda x: float(f"{float(x):.4g}"))
        print(name, json.dumps(result, indent=1), flush=True)
        if options.out:
            stored = json.loads(options.out.read_text()) if options.out.exists() else {}
            stored.setdefault(setup, {})[name] = result
            with replacing(options.out) as scratch:
                scratch.write_text(json.dumps(stored, indent=1) + "\n")


main()
