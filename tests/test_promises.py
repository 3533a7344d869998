"""What the first release offered still works. `released/` holds its examples and files, frozen."""

import importlib
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import run_examples

import jaxinv as ji

RELEASED = Path(__file__).with_name("released")
EXPECTED = json.loads((RELEASED / "expected.json").read_text())


@pytest.mark.parametrize("page", sorted(RELEASED.glob("*.txt")), ids=lambda page: page.stem)
def test_the_released_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(page) > 0


@pytest.mark.parametrize("module", EXPECTED["names"])
def test_the_released_names_are_there(module):
    found = importlib.import_module(module)
    assert [x for x in EXPECTED["names"][module] if not hasattr(found, x)] == []
    assert set(EXPECTED["names"][module]) <= set(found.__all__)


@pytest.mark.parametrize("kind", EXPECTED["orders"])
def test_a_stored_policy_orders_as_it_did_and_is_stored_as_it_was(kind, tmp_path):
    policy = ji.load_policy(RELEASED / f"{kind}.json")
    states = [jax.device_put(ji.State(a, b, np.array(c))) for a, b, c in EXPECTED["states"]]
    assert [int(policy.order(state)) for state in states] == EXPECTED["orders"][kind]
    ji.save_policy(tmp_path / "again.json", policy)
    assert (tmp_path / "again.json").read_text() == (RELEASED / f"{kind}.json").read_text()
