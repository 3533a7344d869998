"""A Griffe extension that makes the reference show each class as `help` does.

Griffe reads the source without running it, so it does not see the constructors that `Pytree` and
`NamedTuple` generate from a class's fields.
"""

import inspect
import re
from pathlib import Path
from pkgutil import resolve_name

import griffe


def _listed_classes():
    """The classes in the reference, by the path of their definition."""
    pages = "".join(page.read_text("utf-8") for page in Path(__file__).parent.glob("reference/*"))
    listed = map(resolve_name, re.findall(r"^::: (.*)", pages, re.MULTILINE))
    return {f"{x.__module__}.{x.__name__}": x for x in listed if inspect.isclass(x)}


class ClassesAsUsersSeeThem(griffe.Extension):
    """Adds the generated constructors, and hides methods whose docstrings say "Internal:"."""

    def __init__(self):
        self.listed = _listed_classes()

    def on_class(self, *, cls, **_):
        if cls.path not in self.listed or issubclass(self.listed[cls.path], Exception):
            return
        for name, member in list(cls.members.items()):
            if member.docstring and member.docstring.value.startswith("Internal:"):
                cls.del_member(name)
        if "__init__" not in cls.members:
            fields = inspect.signature(self.listed[cls.path]).parameters.values()
            parameters = griffe.Parameters(*(_parameter(cls, field) for field in fields))
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))
        constructor = cls.members["__init__"]  # the source that is shown for it is the whole class
        constructor.lineno, constructor.endlineno = cls.lineno, cls.endlineno


def _parameter(cls, field):
    """A parameter of the constructor, with the annotation that its field has in the source."""
    annotation = getattr(cls.all_members.get(field.name), "annotation", None)
    if str(annotation).startswith("Converted["):  # the type that it holds, and those that it takes
        annotation = annotation.slice.elements[1]
    return griffe.Parameter(
        field.name,
        annotation=annotation,
        kind=griffe.ParameterKind[field.kind.name.lower()],
        default=None if field.default is field.empty else repr(field.default),
    )
