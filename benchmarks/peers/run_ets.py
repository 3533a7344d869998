"""statsforecast's AutoETS on sales from standard input, less the last three periods."""

import json
import sys
import time

import numpy as np
import pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import AutoETS

if __name__ == "__main__":
    sales, found = np.array(json.load(sys.stdin), float), {}
    frame = (
        pd.DataFrame(sales[:-3])
        .rename_axis("ds")
        .melt(var_name="unique_id", value_name="y", ignore_index=False)
    )
    frame = frame.reset_index().astype({"unique_id": int})
    for season in 1, 52:
        start = time.perf_counter()
        means = StatsForecast([AutoETS(season)], freq=1, n_jobs=-1).forecast(df=frame, h=3).AutoETS
        errors = means.to_numpy().reshape(-1, 3).T - sales[-3:]
        found[f"ETS, season {season}"] = {
            "seconds": time.perf_counter() - start,
            "rmse": np.mean(errors**2) ** 0.5,
        }
    print(json.dumps(found))
