"""For MkDocs: the README, the results, the notebooks and the reference join the site."""

import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import jupytext
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
MODULES = (
    "jaxinv",
    "jaxinv.demand",
    "jaxinv.models",
    "jaxinv.exact",
    "jaxinv.learn",
    "jaxinv.envs",
    "jaxinv.plots",
)


def _entry(thing) -> str:
    """A class is headed by its fields, which the handler cannot read from the source."""
    name, options = thing.__name__, {}
    if inspect.isclass(thing) and not issubclass(thing, Exception):
        fields = inspect.signature(thing).parameters.values()
        plain = inspect.Signature([x.replace(annotation=x.empty) for x in fields])
        shown = f"({', '.join(thing._names())})" if hasattr(thing, "_names") else plain
        options = {"heading": f"{name}{shown}", "toc_label": name}
    return f"::: {thing.__module__}.{name}\n    options: {json.dumps(options)}"


def _reference() -> str:
    lines, shown = ["# Reference"], set()
    for module in map(import_module, MODULES):
        lines.append(f"## {module.__name__}")
        for thing in filter(callable, (getattr(module, name) for name in module.__all__)):
            if thing not in shown:
                lines.append(_entry(thing))
            shown.add(thing)
    return "\n\n".join(lines)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    made = {"index.md": readme, "reference.md": _reference()}
    made["tables.css"] = ".md-typeset td code { word-break: normal; }"
    for path in [
        *ROOT.glob("results/*.png"),
        *ROOT.glob("results/*.md"),
        ROOT / "published/README.md",
    ]:
        made[path.relative_to(ROOT).as_posix()] = path.read_bytes()
    for path in ROOT.glob("docs/tutorial-*.md"):
        made[f"{path.stem}.ipynb"] = jupytext.writes(jupytext.read(path), "ipynb")
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.name.startswith("tutorial-"):
        markdown += f"\n[Download this page as a notebook]({page.file.name}.ipynb)\n"
    return re.sub(r"\]\(\.\./", "](", markdown)
