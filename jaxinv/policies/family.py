"""A class of policies as the searches and the learners see it: a vector of whole numbers."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.model import Demand, System
from jaxinv.model.checks import MAX_UNITS, Values, array_module
from jaxinv.model.pytree import unchecked
from jaxinv.policies.base import Policy
from jaxinv.policies.rules import FAMILIES

MOST_PARAMETERS = 5
_PLAIN = System(Demand([0.25, 0.5, 0.25]), lead_time=2, patience=0.5, price=4)


class Family(NamedTuple):
    """Its parameters are the fields that `Policy.search_ranges` names; any others stay fixed."""

    kind: type[Policy]
    names: tuple[str, ...]
    least: tuple[int, ...]  # 0, unless its range starts below that, or at 1
    fixed: tuple[tuple[str, Hashable], ...]

    @classmethod
    @jax.ensure_compile_time_eval()  # learners ask while they are being traced
    def of(cls, given: "str | type[Policy] | Policy") -> "Family":
        """From a built-in name, a class, or a policy whose other fields are to be kept."""
        if isinstance(given, str) and given in FAMILIES:
            given = FAMILIES[given]
        kind = given if isinstance(given, type) else type(given)
        if not issubclass(kind, Policy):
            known = f"a class of policies or one of {', '.join(FAMILIES)}"
            raise ValueError(f"the family must be {known}, not {given!r}")
        ranges, fields = kind.search_ranges(_PLAIN), [x.name for x in dataclasses.fields(kind)]
        kept = [x for x in fields if x not in ranges and hasattr(given, x)]
        fixed = tuple((x, getattr(given, x)) for x in kept)
        if len(ranges) + len(fixed) != len(fields) or not 1 <= len(ranges) <= MOST_PARAMETERS:
            raise ValueError(
                f"{kind.__name__}.search_ranges must name 1 to {MOST_PARAMETERS} of the fields "
                f"{fields}, with all that have no default, not {list(ranges)}"
            )
        names = tuple(x for x in fields if x in ranges)
        lows = (ranges[x][0] for x in names)
        least = tuple(-MAX_UNITS if x < 0 else int(isinstance(x, int) and x == 1) for x in lows)
        family = cls(kind, names, least, fixed)
        point = np.ceil(family.ranges(_PLAIN)[1]).astype(int)
        try:
            built = family.policy(point)
        except ValueError:  # its own checks may refuse this one
            return family
        if built != (bare := family.grid(point)) or vars(built).keys() != vars(bare).keys():
            raise ValueError(f"searches skip {kind.__name__}.__post_init__: derive it in `order`")
        return family

    @property
    def name(self) -> str:
        return vars(self.kind).get("family", self.kind.__name__)

    def ranges(self, system: System) -> Array:
        """The low ends, and the high ones."""
        ranges = self.kind.search_ranges(system)
        return array_module(ranges).array([ranges[x] for x in self.names], np.float32).T

    def guess(self, system: System) -> Array:
        guess = self.kind.first_guess(system)
        return array_module(guess).array([guess[x] for x in self.names], np.float32)

    def grid(self, points: Values) -> Policy:
        """Unchecked, from parameters along the last axis."""
        varied = {name: points[..., i] for i, name in enumerate(self.names)}
        return unchecked(self.kind, dict(self.fixed) | varied)

    def policy(self, point: Values) -> Policy:
        return self.kind(**dict(self.fixed), **dict(zip(self.names, point.tolist(), strict=True)))

    def point(self, policy: Policy) -> np.ndarray:
        return np.array([getattr(policy, name) for name in self.names])


def spec_of(policy: Policy) -> str:
    """A built-in rule as the command line spells it; any other policy as it prints."""
    return getattr(policy, "spec", None) or repr(policy)
