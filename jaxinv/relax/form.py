"""A model's real form: which of its numbers become real, and whether its rules then jump."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn

from jaxinv.core.checks import as_type_of, frozen
from jaxinv.core.grid import Grid
from jaxinv.core.model import Counts, Model, priced
from jaxinv.core.policy import Kinks, Policy, relaxed
from jaxinv.relax.chance import Answer, Call, Interpolated, as_raw_words
from jaxinv.relax.kinks import Smooth
from jaxinv.simulate.job import Job
from jaxinv.simulate.noise import LEAST_DEPTH, Noise, noise_types
from jaxinv.simulate.outline import Outline, Tree, copied
from jaxinv.simulate.period import Checks
from jaxinv.simulate.tracing import Trace, cached_by_types, equations_within, type_of, variables

JUMPS = {"eq", "ne", "lt", "le", "gt", "ge", "argmax", "argmin"}
JUMPS |= {"round", "floor", "ceil", "sign", "rem"}
CALLS = "jit", "cond", "scan", "while", "remat2"  # a function with its own derivative is trusted


def stepped(
    outline: Outline,
    model: Model,
    state: Tree,
    action: Tree,
    noise: Noise,
    checks: Checks,
    answer: Answer,
) -> tuple[Tree, Counts]:
    """The model's own `step`, in which whole and real numbers may mix."""
    with jax.numpy_dtype_promotion("standard"):
        chance = Interpolated(outline.step.sites, noise, checks, answer)
        after, counts = model.step(copied(state), copied(action), chance)
    return after, jax.tree.map(lambda x: jnp.asarray(x, float), dict(counts))


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class RealForm:
    """The action is real, and so is all that it reaches. A count of periods, say, stays whole.

    Attributes:
        state: the types of the state.
        real: the numbers of the leaves of that which the action reaches.
        steered: the calls on chance whose distribution or probability it reaches.
    """

    outline: Outline
    state: Tree
    real: frozenset[int]
    steered: frozenset[int]

    def step(
        self, model: Model, state: Tree, action: Tree, noise: Noise, checks: Checks
    ) -> tuple[Tree, Counts]:
        """The outcome of a `steered` call has the slope of its mean, in the state and the action.

        Its slope in the model's own fields is left to `coupling`. So the step runs twice, first
        with the model held still.
        """
        slopes: dict[int, Array] = {}

        def with_slope(call: Call) -> Array:
            if call.number not in self.steered:
                return call.outcome
            return call.outcome + slopes.setdefault(
                call.number, call.mean - lax.stop_gradient(call.mean)
            )

        if self.steered:
            stepped(self.outline, frozen(model), state, action, noise, Checks(), with_slope)
        return stepped(self.outline, model, state, action, noise, checks, with_slope)


@dataclass(frozen=True)
class Smoothness:
    """What the relaxation makes of a model or a policy."""

    takes_reals: bool = False  # it does not if it uses one as an index, say
    jumps: bool = True  # with the state, the action or a policy's parameters
    has_threshold: bool = False  # a step that `kinks` smooths
    is_steered: bool = False  # the action reaches a distribution or a probability
    jumpy_fields: frozenset[int] = frozenset()  # the leaves with which it jumps


def _real(like: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return (
        like if like.dtype == np.bool_ else jax.ShapeDtypeStruct(like.shape, jnp.result_type(float))
    )


def _is_real(like: jax.ShapeDtypeStruct | ShapedArray) -> bool:
    return jnp.issubdtype(like.dtype, jnp.floating)


def _on_reals(function: Callable[..., object], *types: object) -> Trace | None:
    """Its trace, or None if it needs whole numbers. On those it is known to work."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a real put in a whole array, which shows as a jump
        try:
            return Trace(function, *types)
        except (TypeError, IndexError, ValueError):
            return None


@cached_by_types
def real_form(outline: Outline, model: Grid[Model]) -> tuple[RealForm, Smoothness]:
    """Follow the action through the state, period after period, until it reaches no more."""
    (leaves, structure), survey = jax.tree.flatten(outline.state), outline.step
    action = jax.tree.map(_real, outline.action)
    of_action = set(range(len(leaves), len(jax.tree.leaves((leaves, action)))))
    noise = noise_types(tuple(map(as_raw_words, survey.sites)), LEAST_DEPTH)
    reached: set[int] = set()

    def period(form: RealForm, model: Grid[Model], *given: Tree) -> tuple[Tree, Array]:
        state, action, noise = given
        after, counts = form.step(model.first, state, action, cast(Noise, noise), Checks())
        return after, priced(model.first.prices(), counts)

    while True:
        moving = reached | of_action
        if more := {i for i in range(len(leaves)) if survey.reads[i] & moving} - reached:
            reached |= more
            continue
        types = [_real(x) if i in reached or _is_real(x) else x for i, x in enumerate(leaves)]
        steered = frozenset(k for k, reads in enumerate(survey.sites_read) if reads & moving)
        form = RealForm(outline, jax.tree.unflatten(structure, types), frozenset(reached), steered)
        trace = _on_reals(period, form, model, form.state, action, noise)
        if trace is None or not all(map(_is_real, jax.tree.leaves(action))):
            return form, Smoothness()
        after = jax.tree.leaves(trace.outputs[0])
        more = {i for i, x in enumerate(after) if _is_real(x) and not _is_real(types[i])}
        if not (steered and more):  # the outcome of a steered call is real too
            break
        reached |= more
    fields, jumpy = len(jax.tree.leaves(model)), _inputs_with_jumps(trace)
    jumps = any(i - fields in moving for i in jumpy)
    jumpy_fields = frozenset(i for i in jumpy if i < fields)
    return form, Smoothness(True, jumps, False, bool(steered), jumpy_fields)


def smoothness_of(job: Job, policy: Grid[Policy]) -> Smoothness:
    """Of a model with one policy."""
    form, model = real_form(job.outline, job.model)
    rule = _policy_smoothness(form, job.model, policy)
    takes_reals, jumps = model.takes_reals and rule.takes_reals, model.jumps or rule.jumps
    return replace(model, takes_reals=takes_reals, jumps=jumps, has_threshold=rule.has_threshold)


@cached_by_types
def _policy_smoothness(form: RealForm, model: Grid[Model], policy: Grid[Policy]) -> Smoothness:
    """Of one policy, in the model's real form."""
    heard = []

    def order(state: Tree, policy: Grid[Policy], model: Grid[Model]) -> Tree:
        heard.append(kinks := Smooth(1.0))
        return smooth_order(model.first, policy.first, state, kinks)

    trace = _on_reals(order, form.state, policy, model)
    if trace is None:
        return Smoothness()
    size, parameters = (len(jax.tree.leaves(x)) for x in (form.state, policy))
    moving = form.real | set(range(size, size + parameters))
    return Smoothness(True, bool(moving & _inputs_with_jumps(trace)), heard[0].has_threshold)


def smooth_order(model: Model, policy: Policy, state: Tree, kinks: Kinks) -> Tree:
    with jax.numpy_dtype_promotion("standard"):
        return relaxed(policy, model.observe(copied(state)), kinks)


def in_types(tree: Tree, types: Tree) -> Tree:
    return jax.tree.map(lambda x, like: jnp.asarray(as_type_of(x, like)), tree, types)


def _is_jump(step: JaxprEqn) -> bool:
    """Whether it compares or rounds a real number, or calls a function that does."""

    def jumps(step: JaxprEqn) -> bool:
        if not (step.invars and _is_real(type_of(step.invars[0]))):
            return False
        is_cast = step.primitive.name == "convert_element_type"
        return step.primitive.name in JUMPS or (is_cast and not _is_real(type_of(step.outvars[0])))

    inside = equations_within(step, CALLS) if step.primitive.name in CALLS else ()
    return jumps(step) or any(map(jumps, inside))


def _inputs_with_jumps(trace: Trace) -> set[int]:
    """The numbers of the real inputs that reach a result by way of a jump."""
    inputs = enumerate(trace.jaxpr.invars)
    reach: dict[object, set[int]] = {x: {i} for i, x in inputs if _is_real(type_of(x))}
    by_jumps: dict[object, set[int]] = {}

    def union(found: dict[object, set[int]], atoms: Iterable[object]) -> set[int]:
        return set[int]().union(*(found.get(x, ()) for x in variables(atoms)))

    for step in trace.jaxpr.eqns:
        if step.primitive.name != "stop_gradient":
            reached = union(reach, step.invars)
            jumped = reached if _is_jump(step) else union(by_jumps, step.invars)
            reach |= dict.fromkeys(step.outvars, reached)
            by_jumps |= dict.fromkeys(step.outvars, jumped)
    return union(by_jumps, trace.jaxpr.outvars)
