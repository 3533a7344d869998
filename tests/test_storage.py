"""Policies of any class in files."""

import json
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxinv as ji
from experiments.own_models import DualIndex, Express


class Pair(NamedTuple):
    low: int
    high: float


class Rich(ji.Policy):
    is_grid = False
    inner: ji.Policy
    weights: dict
    activation: object = ji.static(default=jax.nn.relu)
    name: str = ji.static(default="mine")

    def __post_init__(self):
        object.__setattr__(self, "name", self.name + "!")


def test_a_users_policy_comes_back_whole(tmp_path):
    weights = {
        "a": [np.float32([[0.1, np.inf]]), Pair(1, -np.inf)],
        "b": (np.zeros((0, 2), bool), None),
    }
    policy, path = Rich(ji.SQ(3, 1), weights | {"c": {7: DualIndex(3, 8)}}), tmp_path / "p.json"
    ji.save_policy(path, policy)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = ji.load_policy(path, Rich, DualIndex, Pair, jax.nn.relu)
    assert (
        loaded == policy and loaded.name == "mine!" and loaded.weights["a"][0].dtype == np.float32
    )
    with pytest.raises(ValueError, match=r"load_policy\(path, Rich\)"):
        ji.load_policy(path)
    with pytest.raises(ValueError, match=r"cannot save Rich.activation"):
        ji.save_policy(path, policy.replace(activation=lambda x: x))
    assert ji.load_policy(path, Rich, DualIndex, Pair, jax.nn.relu) == policy


def test_a_table_of_any_model_is_stored_and_checked(tmp_path):
    best, path = ji.solve(Express()), tmp_path / "p.json"
    ji.save_policy(path, best.policy)
    assert ji.load_policy(path) == best.policy
    assert ji.stationary(Express(), ji.load_policy(path)).profit == pytest.approx(best.profit)
    stored = json.loads(path.read_text())
    stored["parameters"]["fields"]["choices"]["values"][0] = 49
    path.write_text(json.dumps(stored))
    with pytest.raises(ValueError, match="choice in the table"):
        ji.load_policy(path)
