"""Policies as text: their short spellings on the command line, and JSON files.

A policy file is one JSON object with four keys:

    {"format": "jaxinv-policy", "format_version": 1, "family": ..., "parameters": ...}

For a built-in policy, `family` is its name and `parameters` holds its fields as plain lists and
numbers; `builtin` handles those, and also reads spellings such as `sq:28,3`. For any other policy,
`family` is "class", and `trees` encodes the object field by field.

A file is never a pickle. Reading one imports nothing, and builds only the library's own classes and
those that the caller passes in.
"""

import json
from collections.abc import Callable
from pathlib import Path

from jaxinv.core.policy import Policy
from jaxinv.storage import builtin, trees
from jaxinv.tables.files import FilePath, replacing

FORMAT, FORMAT_VERSION = "jaxinv-policy", 1
ANY_CLASS = "class"  # the `family` of every policy that is not built in
MAX_FILE_BYTES = 2**30  # a judgement: a file is parsed whole, in several times its size of memory


def parse_policy(spec: str) -> Policy:
    """Return the policy that a spelling from the command line names.

    Args:
        spec: A built-in family and its whole parameters, as in `sq:28,3` or `echelon:30,12,9`; or
            a base-stock level for each period of a season, as in `base-stock:20;35`; or
            `file:PATH`, for a file that `save_policy` wrote.

    Returns:
        The policy.

    Raises:
        ValueError: If the family is unknown, or its parameters are invalid.

    Examples:
        >>> import jaxinv as ji
        >>> ji.parse_policy("sq:28,3")
        SQ(s=28, q=3)
    """
    name, _, text = spec.partition(":")
    if name.strip().lower() == "file" and text:
        return load_policy(text)
    return builtin.parse(spec)


def save_policy(path: FilePath, policy: Policy) -> None:
    """Write a policy to a JSON file, which `load_policy` and the command line can read.

    The file is replaced atomically, so a failure leaves an older file as it was.

    Args:
        path: The file to write.
        policy: A built-in policy or one of your own. Its fields may hold numbers, strings, arrays
            and named functions, and tuples, lists, dicts and dataclasses of those.

    Raises:
        ValueError: If a field cannot be stored, as a lambda cannot, or the file would pass 1 GB.

    Examples:
        >>> import pathlib, tempfile, jaxinv as ji
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "best.json")
        ...     ji.save_policy(path, ji.SQ(30, 1))
        ...     ji.load_policy(path)
        SQ(s=30, q=1)
    """
    if not isinstance(policy, Policy):
        raise ValueError(f"only a jaxinv.Policy can be saved, not {policy!r}")
    if type(policy) in builtin.NAMES:
        family, parameters = builtin.NAMES[type(policy)], builtin.encode(policy)
    else:
        family, parameters = ANY_CLASS, trees.encode(policy)
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "family": family,
        "parameters": parameters,
    }
    text = json.dumps(document, separators=(",", ":"), allow_nan=False)
    if len(text) >= MAX_FILE_BYTES:
        raise ValueError("this policy would make a file of more than 1 GB, which could not be read")
    with replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def load_policy(path: FilePath, *classes: type | Callable[..., object]) -> Policy:
    """Read a policy from a file that `save_policy` or the option `--save` wrote.

    A file holds the names of classes and functions, but no code. To read a policy of your own, pass
    its class, as in `load_policy("best.json", MyPolicy)`.

    Args:
        path: The file to read.
        *classes: The class of a policy of your own, and any other class or function that its fields
            hold. A built-in policy needs none.

    Returns:
        The policy, with the values and the types that it had.

    Raises:
        ValueError: If the file is missing or invalid, or names a class that was not passed.
    """
    file = Path(path)
    if not file.is_file():
        raise ValueError(f"cannot read the policy file {path}: there is no such file")
    if file.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"cannot read the policy file {path}: it is larger than 1 GB")
    try:
        document = json.loads(file.read_bytes())
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise ValueError("it is not a jaxinv policy")
        version = document["format_version"]
        if version != FORMAT_VERSION:
            raise ValueError(f"its format version {version} needs a newer jaxinv")
        if document["family"] == ANY_CLASS:
            return trees.decode(document["parameters"], classes)
        return builtin.decode(document["family"], document["parameters"])
    except KeyError as error:
        raise ValueError(f"cannot read the policy file {path}: {error} is missing") from None
    except (OSError, ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError(f"cannot read the policy file {path}: {error}") from None
