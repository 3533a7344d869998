"""The examples of the manual and of the docstrings run, each page in an empty folder."""

import doctest
import re
from importlib import import_module
from pathlib import Path

import pytest
from reference import run_examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("jaxinv/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


def test_the_readme_shows_the_tutorials_model():
    readme, tutorial = (
        re.findall(r"```python\n(.*?)```", (ROOT / x).read_text("utf-8"), re.DOTALL)
        for x in ("README.md", "docs/tutorial-model.md")
    )
    model = tutorial[0][tutorial[0].index("class") :]
    assert readme[1].startswith(model) and len(model.splitlines()) <= 25


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```(?:python|sh)$", page.read_text("utf-8"), re.MULTILINE)
    assert run_examples(page) == len(blocks)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_the_files_and_tests_that_a_page_names_exist(page):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for path in re.findall(r"`((?:jaxinv|tests|experiments|benchmarks)/[\w/]*(?:\.\w+)?)`", text):
        assert (ROOT / path).exists(), path
    tests = "".join(file.read_text("utf-8") for file in ROOT.glob("tests/test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_a_modules_docstring_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(import_module(module), optionflags=doctest.ELLIPSIS)
    assert failed == 0 < attempted
