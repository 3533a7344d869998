"""What the releases offered still works. `released/` holds their examples and files, frozen."""

import importlib
import json
from pathlib import Path
from pkgutil import resolve_name

import jax
import numpy as np
import pytest
from reference import run_examples, system

import jaxinv as ji

RELEASED = Path(__file__).with_name("released")
EXPECTED = json.loads((RELEASED / "expected.json").read_text())


PAGES = {x.relative_to(RELEASED).as_posix(): x for x in sorted(RELEASED.rglob("*.txt"))}
NAMES = [
    *EXPECTED["names"].items(),
    *json.loads((RELEASED / "second/names.json").read_text()).items(),
]


# These take long to compile.
LONG = "api", "data", "extending", "tutorial-orders", "tutorial-own"
SLOW = {f"second/{x}.txt" for x in LONG}


@pytest.mark.parametrize(
    "page", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in PAGES]
)
def test_the_released_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(PAGES[page]) > 0


@pytest.mark.parametrize(("module", "names"), NAMES)
def test_the_released_names_are_there(module, names):
    found = importlib.import_module(module)
    assert [x for x in names if not hasattr(found, x)] == []
    assert set(names) <= set(found.__all__)


def test_the_released_classes_keep_their_fields_and_methods():
    missing = []
    for name, attributes in json.loads((RELEASED / "attributes.json").read_text()).items():
        cls = resolve_name(name)
        present = {*dir(cls), *getattr(cls, "__dataclass_fields__", ())}
        missing += [f"{name}.{x}" for x in attributes if x not in present]
    assert missing == []


@pytest.mark.parametrize("kind", EXPECTED["orders"])
def test_a_stored_policy_orders_as_it_did_and_is_stored_as_it_was(kind, tmp_path):
    policy = ji.load_policy(RELEASED / f"{kind}.json")
    states = [jax.device_put(ji.State(a, b, np.array(c))) for a, b, c in EXPECTED["states"]]
    assert [int(policy.order(state)) for state in states] == EXPECTED["orders"][kind]
    ji.save_policy(tmp_path / "again.json", policy)
    assert (tmp_path / "again.json").read_text() == (RELEASED / f"{kind}.json").read_text()


class Rounded(ji.SQ):
    """Has names that the library has too, and calls its own formula."""

    first_guess: int
    step: int

    def order(self, state):
        return self.relaxed_order(state, ji.Kinks()) // self.step * self.step + self._bounds()

    def _bounds(self):
        return self.first_guess


def test_a_users_subclass_keeps_its_names_and_formulas():
    assert Rounded(30, 3, 1, 5).order(ji.State.empty(2)) == 31
    assert jax.grad(lambda x: x.position)(ji.State(1.0, 0.0, np.ones(2))).backorders == -1


class Hashing(ji.Learner):
    factor: int
    key: jax.Array

    def init(self, key, setting):
        return self.key[1] + np.uint32(1)

    def act(self, setting, memory, shelf):
        return memory % 20

    def update(self, setting, memory, observation):
        return memory * self.factor


def test_a_learners_fields_keep_their_types(key):
    learner = Hashing(np.uint32(2654435761), jax.random.PRNGKey(0))
    live, orders = ji.LiveLearner(key, learner, ji.Setting(2, 4, 40)), []
    for _ in range(4):
        orders.append(live.order())
        live.observe(0)
    assert orders == [2654435761**i % 2**32 % 20 for i in range(4)]
    best = ji.SearchResult(ji.SQ(30, 1), ji.evaluate(key, system(), ji.SQ(30, 1)), True)
    study = ji.regret_study(key, system(), {"it": learner}, periods=50, seeds=8, best=best)
    assert study.regrets["it"].average_profit[-1] > 0
