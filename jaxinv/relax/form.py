"""The real form of a model: which of its numbers the relaxation makes real.

The action becomes real, and so does every part of the state that depends on it, at once or in a
later period. Other parts, such as a count of periods or the state of a demand process, stay
integers, so that a model may still use them as indices. `real_form` finds this split by tracing
`step`.

The same traces show whether the pathwise derivative can be trusted: whether the model and the
policy run on real numbers at all, and whether they jump (see `jumps`). `Smoothness` records that,
and `relaxed_profit` and the searches choose their gradient estimators by it.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.checks import stop_gradient
from jaxinv.core.grid import Grid
from jaxinv.core.model import Counts, Model, profit_of_counts
from jaxinv.core.policy import Kinks, Policy, call_relaxed_order
from jaxinv.relax.chance import Call, Interceptor, RelaxedChance, as_raw_words
from jaxinv.relax.jumps import inputs_with_jumps, is_real
from jaxinv.relax.kinks import SmoothKinks
from jaxinv.simulate.noise import LEAST_DEPTH, Noise, noise_types
from jaxinv.simulate.period import Checks
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.signature import ModelSignature, Tree, copied
from jaxinv.simulate.tracing import Trace, cached_by_types


def step_model(
    signature: ModelSignature,
    model: Model,
    state: Tree,
    action: Tree,
    noise: Noise,
    checks: Checks,
    intercept: Interceptor,
) -> tuple[Tree, Counts]:
    """Runs the model's `step` on the given noise, allowing integers and real numbers to mix.

    Returns:
        The next state, and the period's counts as real numbers.
    """
    with jax.numpy_dtype_promotion("standard"):
        chance = RelaxedChance(signature.step.sites, noise, checks, intercept)
        next_state, counts = model.step(copied(state), copied(action), chance)
    return next_state, jax.tree.map(lambda count: jnp.asarray(count, float), dict(counts))


def relaxed_action(model: Model, policy: Policy, state: Tree, kinks: Kinks) -> Tree:
    """Returns the policy's action in a real-valued state, computed with these `kinks`."""
    with jax.numpy_dtype_promotion("standard"):
        return call_relaxed_order(policy, model.observe(copied(state)), kinks)


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class RealForm:
    """A model's types under the relaxation, and its `step` on those types.

    Attributes:
        signature: The types and the calls on `chance` of the discrete model.
        state: The shape and the type of each leaf of the relaxed state.
        controlled_leaves: The indices of the state's leaves that depend on the action.
        controlled_calls: The indices of the calls on `chance` whose distribution or probability
            depends on the action, as when stock on display attracts demand.
    """

    signature: ModelSignature
    state: Tree
    controlled_leaves: frozenset[int]
    controlled_calls: frozenset[int]

    def step(
        self, model: Model, state: Tree, action: Tree, noise: Noise, checks: Checks
    ) -> tuple[Tree, Counts]:
        """Runs one relaxed step, and returns the next state and the counts.

        The outcome of a controlled call is given the derivative of its mean in the state and the
        action. Its derivative in the model's own fields is left to `coupling`, and must not be
        counted twice. So a first pass, with the model held constant, records the derivatives of
        the means, and the second pass reuses them.
        """
        zeros_with_derivative: dict[int, Array] = {}

        def add_derivative_of_mean(call: Call) -> Array:
            if call.number not in self.controlled_calls:
                return call.outcome
            zero = call.mean - lax.stop_gradient(call.mean)
            return call.outcome + zeros_with_derivative.setdefault(call.number, zero)

        signature = self.signature
        if self.controlled_calls:
            constant = stop_gradient(model)
            step_model(signature, constant, state, action, noise, Checks(), add_derivative_of_mean)
        return step_model(signature, model, state, action, noise, checks, add_derivative_of_mean)


@dataclass(frozen=True)
class Smoothness:
    """How well a model, a policy or the two together suit the pathwise derivative.

    The defaults describe code that cannot be relaxed at all.

    Attributes:
        takes_reals: Whether it runs on real numbers. It does not if it uses stock as an index.
        jumps: Whether it jumps in the action, in the state that depends on the action, or in the
            policy's parameters.
        has_threshold: Whether the policy has a threshold that its `kinks` smooth.
        has_controlled_calls: Whether a distribution or a probability depends on the action.
        fields_with_jumps: The indices of the model's leaves in which it jumps.
    """

    takes_reals: bool = False
    jumps: bool = True
    has_threshold: bool = False
    has_controlled_calls: bool = False
    fields_with_jumps: frozenset[int] = frozenset()


@cached_by_types
def real_form(signature: ModelSignature, model: Grid[Model]) -> tuple[RealForm, Smoothness]:
    """Finds a model's real form, and the smoothness of the model without any policy.

    Leaves are numbered as the inputs of `step`: first those of the state, then those of the action.
    The form is a fixed point. The outcome of a controlled call is real, so tracing one form may
    turn more leaves real, and the trace is then repeated with those.
    """
    action = jax.tree.map(_as_real, signature.action)
    action_types = jax.tree.leaves(action)
    state_size = len(jax.tree.leaves(signature.state))
    action_leaves = set(range(state_size, state_size + len(action_types)))
    noise = noise_types(tuple(map(as_raw_words, signature.step.sites)), LEAST_DEPTH)

    def period(
        form: RealForm, model: Grid[Model], state: Tree, action: Tree, noise: Noise
    ) -> tuple[Tree, Array]:
        next_state, counts = form.step(model.first, state, action, noise, Checks())
        return next_state, profit_of_counts(model.first.prices(), counts)

    controlled = set(action_leaves)
    while True:
        controlled = _with_dependents(signature, controlled)
        form = _form_with(signature, controlled)
        trace = _trace_on_reals(period, form, model, form.state, action, noise)
        if trace is None or not all(map(is_real, action_types)):
            return form, Smoothness()
        before, after = jax.tree.leaves(form.state), jax.tree.leaves(trace.outputs[0])
        turned_real = {
            i for i, leaf in enumerate(after) if is_real(leaf) and not is_real(before[i])
        }
        if not (form.controlled_calls and turned_real):
            break
        controlled |= turned_real

    fields = len(jax.tree.leaves(model))  # they come first among the inputs of the trace
    jumping = inputs_with_jumps(trace)
    return form, Smoothness(
        takes_reals=True,
        jumps=any(i - fields in controlled for i in jumping),
        has_controlled_calls=bool(form.controlled_calls),
        fields_with_jumps=frozenset(i for i in jumping if i < fields),
    )


def _with_dependents(signature: ModelSignature, inputs: set[int]) -> set[int]:
    """Adds every leaf of the state that depends on these `inputs`, after any number of periods."""
    state_leaves = range(len(jax.tree.leaves(signature.state)))
    while True:
        dependents = {i for i in state_leaves if signature.step.reads[i] & inputs}
        if dependents <= inputs:
            return inputs
        inputs = inputs | dependents


def _form_with(signature: ModelSignature, controlled: set[int]) -> RealForm:
    """Returns the form in which the `controlled` inputs of `step` are real."""
    leaves, structure = jax.tree.flatten(signature.state)
    types = [
        _as_real(leaf) if i in controlled or is_real(leaf) else leaf
        for i, leaf in enumerate(leaves)
    ]
    state_leaves = frozenset(i for i in controlled if i < len(leaves))
    calls = frozenset(k for k, reads in enumerate(signature.step.site_reads) if reads & controlled)
    return RealForm(signature, jax.tree.unflatten(structure, types), state_leaves, calls)


def _as_real(array_type: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """Returns the real type of the same shape. A boolean stays a boolean."""
    if array_type.dtype == np.bool_:
        return array_type
    return jax.ShapeDtypeStruct(array_type.shape, jnp.result_type(float))


def _trace_on_reals(function: Callable[..., object], *types: object) -> Trace | None:
    """Traces a function that is known to work on integers; None if it fails on real numbers."""
    with warnings.catch_warnings():
        # JAX warns when a real is stored in an integer array. That shows in the trace as a jump.
        warnings.simplefilter("ignore")
        try:
            return Trace(function, *types)
        except (TypeError, IndexError, ValueError):
            return None


def smoothness_of(prepared: PreparedModel, policy: Grid[Policy]) -> Smoothness:
    """Returns the smoothness of a model under one policy."""
    form, of_model = real_form(prepared.signature, prepared.model)
    of_policy = _policy_smoothness(form, prepared.model, policy)
    return replace(
        of_model,
        takes_reals=of_model.takes_reals and of_policy.takes_reals,
        jumps=of_model.jumps or of_policy.jumps,
        has_threshold=of_policy.has_threshold,
    )


@cached_by_types
def _policy_smoothness(form: RealForm, model: Grid[Model], policy: Grid[Policy]) -> Smoothness:
    """Returns the smoothness of a policy alone, by tracing it on the relaxed state.

    It jumps if it does so in its own parameters, or in the state that depends on the action.
    """
    kinks_used: list[SmoothKinks] = []

    def order(state: Tree, policy: Grid[Policy], model: Grid[Model]) -> Tree:
        kinks_used.append(SmoothKinks(temperature=1.0))
        return relaxed_action(model.first, policy.first, state, kinks_used[-1])

    trace = _trace_on_reals(order, form.state, policy, model)
    if trace is None:
        return Smoothness()
    state_size = len(jax.tree.leaves(form.state))
    policy_leaves = set(range(state_size, state_size + len(jax.tree.leaves(policy))))
    jumps = bool((form.controlled_leaves | policy_leaves) & inputs_with_jumps(trace))
    return Smoothness(takes_reals=True, jumps=jumps, has_threshold=kinks_used[0].has_threshold)
