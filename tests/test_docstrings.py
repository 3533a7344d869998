"""Every public name explains itself, and `help` shows its parameters."""

import ast
import inspect
import re
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "jaxinv").rglob("*.py"))
MODULES = "", ".demand", ".models", ".exact", ".learn", ".envs", ".plots"
# A user's classes for `load_policy`, and limits on the parameters of a user's own family.
TRULY_VARIADIC = {"classes", "other_limits"}


def public_objects():
    """The public functions and classes, by the name under which each is first exported."""
    names = {}
    for module in (import_module("jaxinv" + suffix) for suffix in MODULES):
        for name in module.__all__:
            if callable(exported := getattr(module, name)):
                names.setdefault(exported, f"{module.__name__}.{name}")
    return {name: exported for exported, name in names.items()}


PUBLIC = public_objects()


def entries(docstring, *sections):
    """The names listed in these sections of a docstring. One entry may list several: `a, b:`."""
    names = set()
    for section in sections:
        for body in re.findall(rf"^{section}:\n((?:(?: .*)?\n)*)", docstring + "\n", re.MULTILINE):
            for listed in re.findall(r"^ {4}([*\w, ]+)(?: \(.*?\))?:", body, re.MULTILINE):
                names |= {name.strip("* ") for name in listed.split(",")}
    return names


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [x for x in found if x.name not in ("self", "cls") and not x.name.startswith("_")]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_parameters_and_result(name):
    exported = PUBLIC[name]
    docstring = inspect.cleandoc(exported.__doc__ or "")
    assert len(docstring.split()) >= 10
    if inspect.isclass(exported) and issubclass(exported, Exception):
        return

    variadic = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    assert {x.name for x in parameters(exported) if x.kind in variadic} <= TRULY_VARIADIC
    assert {x.name for x in parameters(exported)} <= entries(docstring, "Args", "Attributes")
    if not inspect.isclass(exported):
        returns_nothing = inspect.signature(exported).return_annotation in (None, "None")
        assert returns_nothing or "\nReturns:\n" in docstring


@pytest.mark.parametrize("name", [name for name, x in PUBLIC.items() if inspect.isclass(x)])
def test_the_methods_of_a_public_class_have_docstrings(name):
    """An override may leave it to the method that it overrides."""
    methods = {
        method: getattr(PUBLIC[name], method)
        for method, member in vars(PUBLIC[name]).items()
        if not method.startswith("_") and (inspect.isroutine(member) or type(member) is property)
    }
    assert [method for method, member in methods.items() if not inspect.getdoc(member)] == []


def test_each_module_opens_with_a_docstring():
    trees = {path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in SOURCES}
    assert [str(path) for path, tree in trees.items() if not ast.get_docstring(tree)] == []


def test_no_type_error_is_silenced():
    silenced = [path for path in SOURCES if "type: ignore" in path.read_text("utf-8")]
    assert [str(path.relative_to(ROOT)) for path in silenced] == []


def test_the_reference_lists_each_public_name_once():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    listed = [resolve_name(name) for name in re.findall(r"^::: (.*)", pages, re.MULTILINE)]
    assert {name: listed.count(x) for name, x in PUBLIC.items()} == dict.fromkeys(PUBLIC, 1)
    assert len(listed) == len(PUBLIC)
