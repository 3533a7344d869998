"""MkDocs hooks: the stored results and the tutorials' notebooks join the site."""

import re
from pathlib import Path

import jupytext
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE_DOCS = "results/*.png", "results/*.md", "published/README.md"


def on_files(files, config):
    """Add the files that pages link to outside `docs/`, and a notebook of each tutorial."""
    contents = {}
    for pattern in OUTSIDE_DOCS:
        for path in ROOT.glob(pattern):
            contents[path.relative_to(ROOT).as_posix()] = path.read_bytes()
    for path in ROOT.glob("docs/tutorial-*.md"):
        contents[f"{path.stem}.ipynb"] = jupytext.writes(jupytext.read(path), "ipynb")
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Offer each tutorial as a notebook, and point links that leave `docs/` at the added files."""
    if page.file.name.startswith("tutorial-"):
        markdown += f"\n[Download this page as a notebook]({page.file.name}.ipynb)\n"
    return re.sub(r"\]\(\.\./(results|published)/", r"](\1/", markdown)


def on_page_content(html, **_):
    """LaTeX's `\\sim` comes out of the converter as a letter, and should be an operator."""
    return html.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")
