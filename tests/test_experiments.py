import json
import os
import subprocess
import sys

import jax
import pandas as pd
import pytest

from experiments.retail import Retail
from experiments.runner import Experiment, conduct


@pytest.mark.slow
def test_all_quick(tmp_path):
    # With the suite's devices and cache, most of what it needs is compiled already.
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2"}
    command = [sys.executable, "-m", "experiments", "all", "--quick", "--out", tmp_path]
    subprocess.run(command, env=os.environ | settings, check=True)
    records = list(tmp_path.glob("*.json"))
    assert len(records) == 22
    for record in records:
        assert json.loads(record.read_text())["quick"]
        assert len(record.with_suffix(".csv").read_text().splitlines()) > 1
        assert record.with_suffix(".png").exists() or record.with_suffix(".md").exists()


def test_the_retail_score_of_the_reference_rule_on_steady_sales(tmp_path):
    """With 3 a week it orders up to 12, of which 9 go in the protection interval: 3 are held."""
    weeks = pd.date_range("2021-01-04", periods=80, freq="7D").astype(str)
    index = pd.MultiIndex.from_tuples([(1, 1), (1, 2)], names=["Store", "Product"])
    for name, value, columns in (
        ("sales", 3, weeks),
        ("in_stock", True, weeks),
        ("groups", 1, ["Department"]),
    ):
        pd.DataFrame(value, index, columns).to_csv(tmp_path / f"{name}.csv")
    data = Retail(tmp_path)
    assert data.cost(data.reference, 70) == pytest.approx(2 * 6 * 3 * 0.2)


def test_a_killed_study_resumes_and_other_settings_stay_out(tmp_path):
    calls = []

    def run(key, case):
        calls.append(case["n"])
        if len(calls) == 3:
            raise KeyboardInterrupt
        return [case | {"draw": jax.random.uniform(key)}]

    study = Experiment(lambda quick: [{"n": n} for n in range(4)], run, str)
    with pytest.raises(KeyboardInterrupt):
        conduct("it", study, tmp_path / "resumed", False, 0)
    assert not (tmp_path / "resumed/it.csv").exists()
    conduct("it", study, tmp_path / "resumed", False, 0)
    assert calls == [0, 1, 2, 2, 3]

    conduct("it", study, tmp_path / "whole", False, 0)
    conduct("it", study, tmp_path / "other", False, 1)
    resumed, whole, other = (
        (tmp_path / x / "it.csv").read_text() for x in ("resumed", "whole", "other")
    )
    assert resumed == whole != other
    with pytest.raises(ValueError, match="other settings"):
        conduct("it", study, tmp_path / "whole", False, 1)
