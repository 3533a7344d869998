"""Replacing a file atomically.

Everything that jaxinv saves is written to a temporary file in the same folder, and then renamed.
A failed or interrupted write therefore leaves the old file intact, and another process never sees
a partial one.
"""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FilePath = str | os.PathLike[str]


def check_writable(path: FilePath) -> None:
    """Raises `ValueError` if `path` cannot be written. Call it before any long computation."""
    target = Path(path).resolve()
    if target.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: its folder does not exist")
    if not os.access(target.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: its folder is read-only")


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yields a temporary path, whose file replaces `path` if the block ends without an error.

    The temporary path has the same suffix as `path`. A file that is replaced keeps its permissions.
    """
    check_writable(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
