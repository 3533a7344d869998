"""statsforecast's methods for intermittent demand: their forecasts of sales from standard input."""

import json
import sys

import numpy as np
from statsforecast.models import ADIDA, TSB, CrostonClassic, CrostonOptimized, CrostonSBA

# TSB has no defaults, so it gets the range of smoothing weights that its authors try.
METHODS = {x.alias: x for x in (CrostonClassic(), CrostonOptimized(), CrostonSBA(), ADIDA())}
METHODS |= {f"TSB({a}, {b})": TSB(a, b) for a in (0.05, 0.1, 0.2) for b in (0.01, 0.03, 0.1)}

if __name__ == "__main__":
    items = np.array(json.load(sys.stdin), float).T
    found = {k: [float(x.forecast(y, 1)["mean"][0]) for y in items] for k, x in METHODS.items()}
    print(json.dumps(found))
