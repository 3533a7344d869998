"""Policies as text: the command line's SPEC, and versioned JSON files.

A file is never a pickle, and reading one runs no code that it names.
"""

import json
from collections.abc import Callable
from pathlib import Path

from jaxinv.core.policy import Policy
from jaxinv.storage import builtin, trees
from jaxinv.tables.files import FilePath, replacing

FORMAT, FORMAT_VERSION = "jaxinv-policy", 1
ANY_CLASS = "class"  # the family of all policies that have no name of their own
MAX_FILE_BYTES = 2**30


def parse_policy(spec: str) -> Policy:
    """A policy from its spelling on the command line, such as `sq:28,3` or `file:best.json`."""
    name, _, text = spec.partition(":")
    return load_policy(text) if name.strip().lower() == "file" and text else builtin.parsed(spec)


def save_policy(path: FilePath, policy: Policy) -> None:
    """Write a policy as JSON, atomically.

    Args:
        path: of the file.
        policy: ours or yours. Its fields may hold numbers, strings, arrays, named functions, and
            tuples, lists, dicts and dataclasses of those.
    """
    if not isinstance(policy, Policy):
        raise ValueError(f"only a jaxinv.Policy can be saved, not {policy!r}")
    is_builtin = type(policy) in builtin.NAMES
    family, parameters = builtin.stored(policy) if is_builtin else (ANY_CLASS, trees.stored(policy))
    stored = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "family": family,
        "parameters": parameters,
    }
    text = json.dumps(stored, separators=(",", ":"), allow_nan=False)
    if len(text) >= MAX_FILE_BYTES:
        raise ValueError("this policy would make a file of more than 1 GB, which could not be read")
    with replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def load_policy(path: FilePath, *classes: type | Callable[..., object]) -> Policy:
    """Read a policy that `save_policy` or `--save` wrote.

    Args:
        path: of the file.
        classes: for a policy of your own: its class, and any other class or function that it holds.

    Returns:
        The policy, with the values and the types that it had.
    """
    file = Path(path)
    if not file.is_file():
        raise ValueError(f"cannot read the policy file {path}: there is no such file")
    if file.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"cannot read the policy file {path}: it is larger than 1 GB")
    try:
        stored = json.loads(file.read_bytes())
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise ValueError("it is not a jaxinv policy")
        if stored["format_version"] != FORMAT_VERSION:
            raise ValueError(f"its format version {stored['format_version']} needs a newer jaxinv")
        if stored["family"] == ANY_CLASS:
            return trees.rebuilt(stored["parameters"], classes)
        return builtin.rebuilt(stored["family"], stored["parameters"])
    except KeyError as error:
        raise ValueError(f"cannot read the policy file {path}: {error} is missing") from None
    except (OSError, ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError(f"cannot read the policy file {path}: {error}") from None
