"""Interval arithmetic on whole numbers: bounds on the result of an operation, from its operands'.

A truth value is a number from 0 to 1.
"""

import itertools
import operator
from collections.abc import Callable
from typing import NamedTuple


class Interval(NamedTuple):
    """All whole numbers from `low` to `high`."""

    low: int
    high: int

    def __contains__(self, other: object) -> bool:
        assert isinstance(other, Interval)
        return self.low <= other.low and other.high <= self.high

    @property
    def is_point(self) -> bool:
        return self.low == self.high


TRUTH = Interval(0, 1)
INT16 = Interval(-(2**15), 2**15 - 1)
INT32 = Interval(-(2**31), 2**31 - 1)
SHIFTS = Interval(0, 15)  # by which int16 and int32 give the same
Rule = Callable[..., Interval | None]  # None if nothing is known; the operation then keeps its type


def hull(*parts: Interval) -> Interval:
    """The least interval that holds them all."""
    return Interval(min(x.low for x in parts), max(x.high for x in parts))


def _at_corners(operation: Callable[..., int]) -> Rule:
    """For an operation that is monotone in each operand, while the others stay fixed."""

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
    """All numbers that take no more bits."""
    both = hull(*operands)
    size = 1 << max(both.high, ~both.low, 0).bit_length()
    return Interval(-size if both.low < 0 else 0, size - 1)


def _and(x: Interval, y: Interval) -> Interval:
    if x.is_point and y.is_point:
        return Interval(x.low & y.low, x.low & y.low)
    masks = [z.high for z in (x, y) if z.low >= 0]
    return Interval(0, min(masks)) if masks else _same_width(x, y)


def _or(x: Interval, y: Interval) -> Interval:
    least, most = _same_width(x, y)
    return Interval(max(x.low, y.low) if least == 0 else least, most)


def _shift_left(x: Interval, by: Interval) -> Interval | None:
    return _at_corners(operator.lshift)(x, by) if by in SHIFTS else None


def _shift_right(x: Interval, by: Interval) -> Interval | None:
    """A longer shift than `SHIFTS` is known only where all its results are alike."""
    result = _at_corners(operator.rshift)(x, by) if by in Interval(0, 31) else None
    return result if result and (by in SHIFTS or result.is_point) else None


def _quotient(x: Interval, y: Interval) -> Interval | None:
    return _at_corners(lambda a, b: abs(a) // b * (-1) ** (a < 0))(x, y) if y.low > 0 else None


def _remainder(x: Interval, y: Interval) -> Interval | None:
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
