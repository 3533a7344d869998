"""The command `python -m experiments`, which runs studies by name and writes to `results/`."""

import argparse
from pathlib import Path

from experiments import (
    ablation,
    gradients,
    growth,
    hard,
    ignoring,
    lumpy,
    models,
    optimality,
    own_models,
    regret,
    slopes,
    tables,
)
from experiments.runner import ROOT, conduct

STUDIES = {
    "tables-1-4": tables.BASE_STOCK,
    "tables-5-6": tables.SQ,
    "tables-7-8": tables.ONLINE,
    "gaps": optimality.GAPS,
    "long-lead": optimality.LONG_LEAD,
    "impatience": optimality.IMPATIENCE,
    "gradient": gradients.GRADIENT,
    "slopes": slopes.SLOPE_ERRORS,
    "own-models": own_models.OWN_MODELS,
    "perishable": models.PERISHABLE,
    "dual-sourcing": models.DUAL_SOURCING,
    "networks": models.NETWORK,
    "ignoring-impatience": ignoring.IGNORING,
    "regret": regret.CURVES,
    "bonus": regret.BONUS,
    "theorem-6": growth.THEOREM,
    "grid-sizes": growth.SIZES,
    "hard-cases": hard.HARD,
    "ablation": ablation.ABLATION,
    "rivals": hard.RIVALS,
    "lumpy": lumpy.LUMPY,
    "lost-sales": optimality.LOST_SALES,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments", description="Run again to resume.")
    choices = [*STUDIES, "all"]
    parser.add_argument(
        "names", nargs="+", choices=choices, metavar="NAME", help=", ".join(choices)
    )
    parser.add_argument("--quick", action="store_true", help="a few small cases of each")
    parser.add_argument("--out", type=Path, metavar="DIR", help="results, or out/quick for --quick")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    out = options.out or ROOT / ("out/quick" if options.quick else "results")
    try:
        for name in STUDIES if "all" in options.names else options.names:
            conduct(name, STUDIES[name], out, options.quick, options.seed)
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")


main()
