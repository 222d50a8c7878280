"""What MkDocs needs beside these pages: the README, a page for each module, and their links."""

import dataclasses
import importlib
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

from markdown.extensions import Extension
from markdown.preprocessors import Preprocessor
from mkdocs.structure.files import File

MODULES = (
    "losses penalties constraints operators solvers surrogates models sklearn cvxpy optax plot"
)


class Examples(Preprocessor):
    """Fence the doctests of docstrings, which Markdown would take for quotations."""

    def run(self, lines: list[str]) -> list[str]:
        text = "\n".join(lines)
        if "```" not in text:
            text = re.sub(r"^>>> .*(\n.+)*", "```pycon\n\\g<0>\n```", text, flags=re.M)
        return text.split("\n")


class Doctests(Extension):
    def extendMarkdown(self, md: Any) -> None:
        md.preprocessors.register(Examples(md), "doctests", 40)


def on_config(config: Any) -> None:
    config.markdown_extensions.append(Doctests())


def reference(module: Any) -> str:
    """The signatures are read at run time, since most classes get theirs from a base."""
    parts = [f"# {module.__name__}", module.__doc__]
    for name in module.__all__:
        if inspect.ismodule(item := getattr(module, name)):
            continue
        path = f"{module.__name__}.{name}"
        parts.append(f"## {name} {{#{name}}}")
        if inspect.isfunction(item) or dataclasses.is_dataclass(item):
            bare = [
                p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values()
            ]
            call = textwrap.fill(f"{name}{inspect.Signature(bare)}", 80, subsequent_indent="    ")
            parts.append(f"```python\n{call}\n```")
        inherits = "true" if module.__name__.endswith("sklearn") else "[value, prox]"
        parts.append(f"::: {path}\n    options: {{inherited_members: {inherits}}}")
    return "\n\n".join(parts)


def on_files(files: Any, config: Any) -> Any:
    readme = (Path(config.docs_dir).parent / "README.md").read_text()
    pages = {"index.md": readme.replace("](docs/", "](")}
    for module in ("etajax", *(f"etajax.{name}" for name in MODULES.split())):
        pages[f"api/{module}.md"] = reference(importlib.import_module(module))
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Link each of `names.md` to its reference."""
    if page.file.src_uri != "names.md":
        return markdown

    def linked(section: str) -> str:
        module = re.match(r"`([\w.]+)`", section)
        link = rf"| [`\1`](api/{module and module[1]}.md#\1) |"
        return re.sub(r"^\| `(\w+)` \|", link, section, flags=re.M)

    return "\n## ".join(map(linked, markdown.split("\n## ")))
