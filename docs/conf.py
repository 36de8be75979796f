"""The manual as a site: ``sphinx-build -W docs build/site``."""

from __future__ import annotations

import inspect
import re
from typing import Any

from openmdao.core.driver import Driver
from sphinx.application import Sphinx

import openmdao_alc
from openmdao_alc import ALCDriver

project = html_title = "openmdao_alc"
release = openmdao_alc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
smartquotes = False


def _is_driver(thing: Any) -> bool:
    return inspect.isclass(thing) and issubclass(thing, Driver)


def _declared(driver: type[Driver]) -> dict[str, tuple[Any, str]]:
    """Return each option's default and its description, which ends with any list of choices."""
    options, found = driver().options, {}
    for line in options.to_table(display=False).splitlines():
        name, _, choices, _, text = (cell.strip() for cell in line.strip("|").split("|", 4))
        if name in options:
            listed = f" One of ``{choices[1:-1]}``." if choices.startswith("['") else ""
            found[name] = options[name], text + listed
    return found


def _list_options(app: Sphinx, what: str, name: str, thing: Any, _: Any, lines: list[str]) -> None:
    """End a driver's docstring with its options: for ALCDriver all, and else those that differ."""
    if not _is_driver(thing):
        return
    known = _declared(Driver if thing is ALCDriver else ALCDriver)
    alike: dict[str, list[str]] = {}
    for option, (default, text) in _declared(thing).items():
        if known.get(option) != (default, text):
            alike.setdefault(text, []).append(f"``{option}={default!r}``")
    if alike:
        lines += ["", ".. rubric:: Options", ""]
    for text in sorted(alike, key=lambda text: len(alike[text]) > 1):  # the ignored ones last
        lines += [", ".join(alike[text]), f"    {text}", ""]


def _add_unlisted_names(app: Sphinx, page: str, source: list[str]) -> None:
    """Add what is public but not on the page: a driver to its first block, the rest to its last."""
    if page != "reference/interface":
        return
    for name in openmdao_alc.__all__:
        if not re.search(rf":: {name}\b", source[0]):
            thing = getattr(openmdao_alc, name)
            find = str.index if _is_driver(thing) else str.rindex
            end = find(source[0], "\n```\n")
            entry = f"\n.. auto{'class' if inspect.isclass(thing) else 'function'}:: {name}"
            source[0] = source[0][:end] + entry + source[0][end:]


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_unlisted_names)
    app.connect("autodoc-process-docstring", _list_options)
