"""The four families of simple rules."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.model import State
from jaxinv.model.checks import MAX_UNITS, Values, as_values, check_range, is_traced
from jaxinv.policies.base import Kinks, Policy


class Rule(Policy):
    """A policy with a few parameters in units of stock, and one formula, sharp or smooth."""

    family: ClassVar[str]

    def __post_init__(self) -> None:
        for name in self.parameter_names():
            values = as_values(getattr(self, name))
            check_range(f"{name} in a {self.family} policy", values, 0, MAX_UNITS)
            object.__setattr__(self, name, values)
        _ = self.shape  # the parameters must broadcast

    @classmethod
    def parameter_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]

    @property
    def parameters(self) -> np.ndarray:
        """The parameters of one policy, in the order of its spec."""
        return np.array(jax.tree.leaves(self))

    def order(self, state: State) -> Values:
        return self.relaxed_order(state, Kinks())

    def in_whole_units(self) -> "Rule":
        """The same rule in int32. Only the relaxation takes fractions."""
        if is_traced(self):
            return self
        for name in self.parameter_names():
            check_range(f"{name} in a {self.family} policy", getattr(self, name), whole=True)
        return jax.tree.map(lambda values: np.asarray(values).astype(np.int32), self)

    @property
    def spec(self) -> str:
        """The policy as the command line spells it, such as `sq:28,3`."""
        return f"{self.family}:" + ",".join(f"{float(x):.10g}" for x in jax.tree.leaves(self))


class BaseStock(Rule):
    """Order `(s - on hand - on order + backorders)+`. It must see the queue."""

    family: ClassVar[str] = "base-stock"
    s: Values

    def relaxed_order(self, state: State, kinks: Kinks) -> Values:
        return kinks.positive(self.s - state.position)

    def overshoot(self, state: State) -> Values:
        return jnp.maximum(state.position - self.s, 0)

    def supply_limits(self, lead_time: int) -> tuple[Values, Values]:
        return 0, np.inf


class SQ(Rule):
    """Order `(s + q [on hand == 0] - on hand - on order)+`: `q` stands in for the hidden queue."""

    family: ClassVar[str] = "sq"
    s: Values
    q: Values

    def relaxed_order(self, state: State, kinks: Kinks) -> Values:
        level = self.s + kinks.if_empty(state.on_hand, self.q)
        return kinks.positive(level - state.on_hand - state.on_order)

    def overshoot(self, state: State) -> Values:
        return jnp.maximum(state.position - self.s, 0)

    def supply_limits(self, lead_time: int) -> tuple[Values, Values]:
        return 0, jnp.float32(self.s + self.q) / (lead_time + 1)


class Capped(Rule):
    """Order `min(cap, (s - on hand - on order)+)`."""

    family: ClassVar[str] = "capped"
    s: Values
    cap: Values

    def relaxed_order(self, state: State, kinks: Kinks) -> Values:
        return kinks.minimum(self.cap, kinks.positive(self.s - state.on_hand - state.on_order))

    def overshoot(self, state: State) -> Values:
        return jnp.maximum(state.position - self.s, 0)

    def supply_limits(self, lead_time: int) -> tuple[Values, Values]:
        return 0, jnp.minimum(jnp.float32(self.cap), jnp.float32(self.s) / (lead_time + 1))


class Constant(Rule):
    """Order `n` in every period."""

    family: ClassVar[str] = "constant"
    n: Values

    def relaxed_order(self, state: State, kinks: Kinks) -> Values:
        return self.n

    def supply_limits(self, lead_time: int) -> tuple[Values, Values]:
        return self.n, self.n


FAMILIES: dict[str, type[Rule]] = {rule.family: rule for rule in (BaseStock, SQ, Capped, Constant)}


def family_named(name: str, among: tuple[str, ...] = tuple(FAMILIES)) -> type[Rule]:
    if name not in among:
        raise ValueError(f"the family must be one of {', '.join(among)}, not {name!r}")
    return FAMILIES[name]


def unchecked(rule: type[Rule], parameters: Values) -> Rule:
    """The rule whose parameters lie along the last axis."""
    count = parameters.shape[-1]
    structure = jax.tree.structure(rule(*[0] * count))
    return jax.tree.unflatten(structure, [parameters[..., i] for i in range(count)])
