"""Refusing a problem before it takes more memory than it may."""

EXACT_MEMORY = 4 * 2**30  # bytes


class TooLargeError(ValueError):
    """The problem does not fit the memory allowed."""


def check_memory(what: str, states: float, needed: float, memory: int, instead: str) -> None:
    """Raise `TooLargeError` if `needed` bytes are more than `memory`."""
    if needed > memory:
        raise TooLargeError(
            f"{what} has about {states:.3g} states and needs {needed / 2**30:.3g} GB, "
            f"more than the {memory / 2**30:.3g} GB allowed; use {instead}"
        )
