"""The setting that a learner is told before it starts: prices, and the policies to choose among.

A model may build its own setting, as `System` does. For any other, this module builds one from the
model's prices and from the search ranges of a family of policies. It belongs to the engine because
`evaluate` and `rollout` need a default setting to run a learner.
"""

import math
from collections.abc import Mapping

import jax

from jaxinv.core.checks import MAX_UNITS, check_count, is_traced
from jaxinv.core.family import Family
from jaxinv.core.grid import Grid
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.core.setting import DEFAULT_HORIZON, MAX_HORIZON, LearnerSetting, ModelSetting
from jaxinv.simulate.signature import check_model, delay_of, lowest_action, signature_of


def setting_for(
    system: Model,
    family: str | type[Policy] | None = None,
    *,
    horizon: int | None = None,
    s_max: int | None = None,
    q_max: int | None = None,
    cap_max: int | None = None,
    **other_limits: object,
) -> LearnerSetting:
    """Return what a learner is told of a model: its prices, and the policies to choose among.

    For a `System`, the default ranges are those of section 6.3 of the paper. For any other model,
    and for parameters that the paper does not have, they are the family's `search_ranges`.

    Args:
        system: Any model.
        family: A class of policies, or a name that the model knows. By default it is `sq` for a
            `System`, and otherwise the first family that the model names.
        horizon: The number of periods that a learner has room to remember.
        s_max: The highest order-up-to level `s`. For a `System` the default is the 0.99-quantile of
            demand over the protection interval, or its largest value if demand is bounded.
        q_max: The highest `q` of an (s,q) policy. For a `System` the default is twice the lead
            time.
        cap_max: The highest `cap` of a capped policy. For a `System` the default is twice `s_max`
            divided by the periods of the protection interval, and at most `s_max`.
        **other_limits: The limits of parameters that a family names itself. Write `NAME_max=...`,
            or for a `System`, `most={"NAME": ...}`.

    Returns:
        A `Setting` for a `System`, and otherwise a `ModelSetting`.

    Raises:
        ValueError: If a limit is invalid, or does not apply to this model and family.

    Examples:
        >>> import jaxinv as ji
        >>> system = ji.System(ji.demand.poisson(10), lead_time=2, patience=0.7, price=4)
        >>> ji.learn.setting_for(system, "sq").limits
        (43, 4)
    """
    check_model(system)
    options = dict(horizon=horizon, s_max=s_max, q_max=q_max, cap_max=cap_max, **other_limits)
    options = {name: value for name, value in options.items() if value is not None}
    return system.learner_setting(family, options) or _default_setting(system, family, options)


def _default_setting(
    model: Model, family: str | type[Policy] | None, options: Mapping[str, object]
) -> ModelSetting:
    """Build the setting of a model that has none of its own.

    Each parameter ranges over the family's search range, rounded outward, unless an option gives
    its upper limit. A model that is traced, or has no family, gets no policies.
    """
    unused, ranges = dict(options), []
    horizon = check_count("horizon", unused.pop("horizon", DEFAULT_HORIZON), 1, MAX_HORIZON)
    family = family or next(iter(model.policy_families()), None)
    policies = None
    if family is not None and not is_traced(model):
        policies = Family.of(family, model, may_be_wide=True)
        with jax.ensure_compile_time_eval():
            lows, highs = policies.ranges(model).tolist()
        for label, least, low, high in zip(
            policies.labels, policies.least, lows, highs, strict=True
        ):
            upper = unused.pop(f"{label}_max", max(math.ceil(high), least))
            upper = check_count(f"{label}_max", upper, least, MAX_UNITS)
            lower = max(math.floor(low), least)
            if lower > upper:  # the user's limit is below the whole search range
                lower = min(max(least, 0), upper)
            ranges.append((lower, upper))
    if unused:
        raise ValueError(f"{next(iter(unused))} does not apply to this model and family")
    signature = signature_of(Grid.whole(model.single()), lowest_action(model))
    is_whole = tuple(x.dtype.kind == "i" for x in jax.tree.leaves(signature.action))
    delay = delay_of(model, signature)
    return ModelSetting(dict(model.prices()), policies, tuple(ranges), is_whole, delay, horizon)
