"""The memory limit of the exact methods.

The number of states grows exponentially with the lead time, so it is easy to ask for a problem that
no machine can hold. Each exact method estimates its arrays before it allocates them, and raises
`TooLargeError` if they would not fit, instead of letting the system run out of memory.
"""

# The default limit, in bytes. It is a judgement: an amount that a laptop can spare.
EXACT_MEMORY = 4 * 2**30


class TooLargeError(ValueError):
    """An exact method would need more memory than its `memory` argument allows.

    The message gives the estimated number of states, the memory needed, and a method to use
    instead. It is a `ValueError`, so the command line reports it as bad input.
    """


def check_memory(problem: str, states: float, needed: float, memory: int, advice: str) -> None:
    """Raise `TooLargeError` if `needed` bytes exceed `memory`. The rest go into its message."""
    if needed > memory:
        raise TooLargeError(
            f"{problem} has about {states:.3g} states and needs {needed / 2**30:.3g} GB, "
            f"more than the {memory / 2**30:.3g} GB allowed; use {advice}"
        )
