"""Interval arithmetic on integers: bounds on an operation's result, from its operands' bounds.

`RULES` has a rule for each JAX primitive that may run in int16. A rule must be sound, so that its
interval contains every possible result, but it need not be tight. A boolean is an integer from 0 to
1. The bounds are Python integers, which never overflow.
"""

import itertools
import operator
from collections.abc import Callable
from typing import NamedTuple


class Interval(NamedTuple):
    """The integers from `low` to `high`, both included. `a in b` tests whether `b` contains `a`."""

    low: int
    high: int

    def __contains__(self, other: object) -> bool:
        assert isinstance(other, Interval)
        return self.low <= other.low and other.high <= self.high

    @property
    def is_point(self) -> bool:
        return self.low == self.high


BOOLEAN = Interval(0, 1)
INT16 = Interval(-(2**15), 2**15 - 1)
INT32 = Interval(-(2**31), 2**31 - 1)
SHIFTS = Interval(0, 15)  # the shifts that mean the same in int16 and in int32
# A rule returns None if nothing is known, and the operation then keeps its dtype.
Rule = Callable[..., Interval | None]


def hull(*parts: Interval) -> Interval:
    """Return the smallest interval that contains all the parts."""
    return Interval(min(x.low for x in parts), max(x.high for x in parts))


def _at_corners(operation: Callable[..., int]) -> Rule:
    """Make the rule of an operation that is monotone in each operand: it peaks at a corner."""

    def rule(*operands: Interval) -> Interval:
        results = [int(operation(*corner)) for corner in itertools.product(*operands)]
        return Interval(min(results), max(results))

    return rule


def _equal(x: Interval, y: Interval) -> Interval:
    may_be, must_be = x.low <= y.high and y.low <= x.high, x.is_point and x == y
    return Interval(int(must_be), int(may_be))


def _unequal(x: Interval, y: Interval) -> Interval:
    equal = _equal(x, y)
    return Interval(1 - equal.high, 1 - equal.low)


def _same_width(*operands: Interval) -> Interval:
    """Return all integers that take no more bits than the operands, as a bitwise result does."""
    both = hull(*operands)
    size = 1 << max(both.high, ~both.low, 0).bit_length()
    return Interval(-size if both.low < 0 else 0, size - 1)


def _and(x: Interval, y: Interval) -> Interval:
    """An AND with an operand that is not negative lies between 0 and that operand."""
    if x.is_point and y.is_point:
        return Interval(x.low & y.low, x.low & y.low)
    masks = [z.high for z in (x, y) if z.low >= 0]
    return Interval(0, min(masks)) if masks else _same_width(x, y)


def _or(x: Interval, y: Interval) -> Interval:
    """An OR of operands that are not negative is at least as large as each of them."""
    least, most = _same_width(x, y)
    return Interval(max(x.low, y.low) if least == 0 else least, most)


def _shift_left(x: Interval, by: Interval) -> Interval | None:
    return _at_corners(operator.lshift)(x, by) if by in SHIFTS else None


def _shift_right(x: Interval, by: Interval) -> Interval | None:
    """A shift beyond `SHIFTS` cannot run in int16, so it gets bounds only if it is a constant."""
    result = _at_corners(operator.rshift)(x, by) if by in Interval(0, 31) else None
    return result if result and (by in SHIFTS or result.is_point) else None


def _quotient(x: Interval, y: Interval) -> Interval | None:
    """XLA's integer division rounds toward zero. Only a positive divisor gets bounds."""

    def divide(a: int, b: int) -> int:
        return a // b if a >= 0 else -(-a // b)

    return _at_corners(divide)(x, y) if y.low > 0 else None


def _remainder(x: Interval, y: Interval) -> Interval | None:
    """XLA's remainder has the sign of the dividend. Only a positive divisor gets bounds."""
    most = y.high - 1
    return Interval(max(min(x.low, 0), -most), min(max(x.high, 0), most)) if y.low > 0 else None


RULES: dict[str, Rule] = {
    "add": _at_corners(operator.add),
    "sub": _at_corners(operator.sub),
    "mul": _at_corners(operator.mul),
    "neg": _at_corners(operator.neg),
    "max": _at_corners(max),
    "min": _at_corners(min),
    "clamp": _at_corners(lambda low, x, high: min(max(x, low), high)),
    "sign": _at_corners(lambda x: (x > 0) - (x < 0)),
    "abs": lambda x: Interval(max(x.low, -x.high, 0), max(x.high, -x.low)),
    "lt": _at_corners(operator.lt),
    "le": _at_corners(operator.le),
    "gt": _at_corners(operator.gt),
    "ge": _at_corners(operator.ge),
    "eq": _equal,
    "ne": _unequal,
    "and": _and,
    "or": _or,
    "xor": _same_width,
    "not": _at_corners(operator.invert),
    "shift_left": _shift_left,
    "shift_right_arithmetic": _shift_right,
    "population_count": lambda x: Interval(0, x.high.bit_length()) if x.low >= 0 else None,
    "div": _quotient,
    "rem": _remainder,
}
