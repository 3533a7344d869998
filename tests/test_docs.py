"""Each page's Python and `jaxinv` examples run in order, in an empty folder."""

import re
from pathlib import Path

import pytest
from reference import run_examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LONG = {
    "api",
    "extending",
    "data",
    "gradients",
    "perishable",
    "dual-sourcing",
    "networks",
    "learning",
}  # to compile
LONG |= {"tutorial-learning", "tutorial-own", "tutorial-model", "tutorial-orders"}


def test_the_readme_shows_the_tutorials_model():
    readme, tutorial = (
        re.findall(r"```python\n(.*?)```", (ROOT / x).read_text("utf-8"), re.DOTALL)
        for x in ("README.md", "docs/tutorial-model.md")
    )
    model = tutorial[0][tutorial[0].index("class") :]
    assert readme[1].startswith(model) and len(model.splitlines()) <= 25


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, id=x.name, marks=[pytest.mark.slow] * (x.stem in LONG)) for x in PAGES],
)
def test_examples_run_and_references_exist(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    tests = "".join(file.read_text(encoding="utf-8") for file in ROOT.glob("tests/test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests
