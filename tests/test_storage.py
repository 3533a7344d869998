"""Saving and loading policies of any class."""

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
    """Holds every kind of field, and changes one of them when it is built."""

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


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format": "other"}, "not a jaxinv policy"),
        ({"format_version": 2}, "needs a newer jaxinv"),
        ({"family": "unheard-of"}, "is unknown"),
        ({"family": "class", "parameters": 3}, "holds no policy"),
        ({"family": "class", "parameters": {"type": "set"}}, "something unknown"),
        (
            {
                "family": "class",
                "parameters": {"type": "object", "name": "jaxinv.SQ", "fields": {}},
            },
            "lacks the fields",
        ),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(tmp_path, changes, cause):
    path = tmp_path / "p.json"
    ji.save_policy(path, ji.SQ(30, 1))
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    with pytest.raises(ValueError, match=cause):
        ji.load_policy(path)
