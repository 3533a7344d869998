"""Making the setting that a learner is told of a model."""

import math
from collections.abc import Mapping

import jax

from jaxinv.core.checks import MAX_UNITS, check_count, is_traced
from jaxinv.core.family import Family
from jaxinv.core.grid import Grid
from jaxinv.core.model import Model
from jaxinv.core.policy import Policy
from jaxinv.core.setting import MAX_HORIZON, USUAL_HORIZON, LearnerSetting, ModelSetting
from jaxinv.simulate.outline import check_model, delay_of, lowest_action, outline_of


def setting_for(
    system: Model, family: str | type[Policy] | None = None, **options: object
) -> LearnerSetting:
    """What a learner is told of a model: its prices, and the policies to choose among.

    For a `System` the ranges are those of the paper's section 6.3. `s_max` is the 0.99-quantile of
    the demand that an order covers, or the most it can be if demand is bounded. For any other
    model, and for parameters that the paper does not have, they are the family's `search_ranges`.

    Args:
        system: any model.
        family: a class of policies, or a name that the model knows. By default it is `sq` for a
            `System`, and otherwise the first that the model names.
        options: the `horizon`, and the end of any parameter's range, such as `s_max`. For a
            `System`, any fields of `Setting`.

    Returns:
        A `Setting` for a `System`, and otherwise a `ModelSetting`.
    """
    check_model(system)
    given = {name: value for name, value in options.items() if value is not None}
    return system.learner_setting(family, given) or _from_search_ranges(system, family, given)


def _from_search_ranges(
    model: Model, family: str | type[Policy] | None, options: Mapping[str, object]
) -> ModelSetting:
    unused, ranges = dict(options), []
    horizon = check_count("horizon", unused.pop("horizon", USUAL_HORIZON), 1, MAX_HORIZON)
    family = family or next(iter(model.policy_families()), None)
    policies = None
    if family is not None and not is_traced(model):
        policies = Family.of(family, model, may_be_wide=True)
        with jax.ensure_compile_time_eval():
            lows, highs = policies.ranges(model).tolist()
        for label, least, low, high in zip(
            policies.labels, policies.least, lows, highs, strict=True
        ):
            top = unused.pop(f"{label}_max", max(math.ceil(high), least))
            top = check_count(f"{label}_max", top, least, MAX_UNITS)
            low = max(math.floor(low), least)
            ranges.append((low if low <= top else min(max(least, 0), top), top))
    if unused:
        raise ValueError(f"{next(iter(unused))} does not apply to this model and family")
    outline = outline_of(Grid.whole(model.single()), lowest_action(model))
    is_whole = tuple(x.dtype.kind == "i" for x in jax.tree.leaves(outline.action))
    delay = delay_of(model, outline)
    return ModelSetting(dict(model.prices()), policies, tuple(ranges), is_whole, delay, horizon)
