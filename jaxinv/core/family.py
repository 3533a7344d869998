"""A class of policies as the searches and the learners see it: a vector of whole numbers."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import MAX_UNITS, Values, array_module
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.core.pytree import unchecked

MOST_PARAMETERS = 5


class Family(NamedTuple):
    """Its parameters are the fields that `Policy.search_ranges` names; any others stay fixed."""

    kind: type[Policy]
    names: tuple[str, ...]
    least: tuple[int, ...]  # 0, unless its range or its own bounds start below that, or at 1
    fixed: tuple[tuple[str, Hashable], ...]

    @classmethod
    @jax.ensure_compile_time_eval()  # learners ask while they are being traced
    def of(cls, given: "str | type[Policy] | Policy", model: Model) -> "Family":
        """From a name that the model knows, a class, or a policy whose other fields are kept."""
        named = model.policy_families()
        given = named.get(given, given) if isinstance(given, str) else given
        kind = given if isinstance(given, type) else type(given)
        if not issubclass(kind, Policy):
            known = "a class of policies" + f" or one of {', '.join(named)}" * bool(named)
            raise ValueError(f"the family must be {known}, not {given!r}")
        ranges, fields = kind.search_ranges(model), [x.name for x in dataclasses.fields(kind)]
        kept = [x for x in fields if x not in ranges and hasattr(given, x)]
        fixed = tuple((x, getattr(given, x)) for x in kept)
        if len(ranges) + len(fixed) != len(fields) or not 1 <= len(ranges) <= MOST_PARAMETERS:
            raise ValueError(
                f"{kind.__name__}.search_ranges must name 1 to {MOST_PARAMETERS} of the fields "
                f"{fields}, with all that have no default, not {list(ranges)}"
            )
        names = tuple(x for x in fields if x in ranges)
        bounds = unchecked(kind, dict(fixed) | dict.fromkeys(names, 1))._field_bounds()
        lows = (-1 if bounds.get(x, (0,))[0] < 0 else ranges[x][0] for x in names)
        least = tuple(-MAX_UNITS if x < 0 else int(isinstance(x, int) and x == 1) for x in lows)
        family = cls(kind, names, least, fixed)
        point = np.ceil(family.ranges(model)[1]).astype(int)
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

    def ranges(self, model: Model) -> Array:
        """The low ends, and the high ones."""
        ranges = self.kind.search_ranges(model)
        return array_module(ranges).array([ranges[x] for x in self.names], np.float32).T

    def guess(self, model: Model) -> Array:
        guess = self.kind.first_guess(model)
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
