"""Searches a family for its best policy, with a progress bar, for `optimize` and `solve`."""

from argparse import Namespace

import jaxinv as ji
from jaxinv.cli.inputs import key_of
from jaxinv.cli.report import progress_bar
from jaxinv.search.scoring import SearchResult

GRADIENT_FAMILIES = "neural", "echelon"  # they have too many parameters for a grid
DEFAULT_NEURAL_STEPS = 2_000  # as in `train_neural`; here it sets the length of the progress bar


def default_method(family: str) -> str:
    """Return the value of `--method` that suits this family."""
    return "gradient" if family in GRADIENT_FAMILIES else "grid"


def search(
    options: Namespace, model: ji.Model, family: str, method: str, steps: int | None = None
) -> SearchResult:
    """Find the best policy of a family, by `grid_search`, `train_neural` or `gradient_search`.

    The options supply the seed and any target fill rate. Without `steps`, a gradient method takes
    its own default number.
    """
    key = key_of(options)
    if method == "grid":
        fill_rate = getattr(options, "fill_rate", None)
        with progress_bar("windows") as progress:
            return ji.grid_search(key, model, family, progress=progress, fill_rate=fill_rate)
    overrides: dict = {} if steps is None else {"steps": steps}
    if family == "neural":
        with progress_bar("steps", steps or DEFAULT_NEURAL_STEPS) as progress:
            return ji.train_neural(key, model, **overrides, progress=progress)
    return ji.gradient_search(key, model, family, **overrides)
