"""The manual as a site: ``sphinx-build -W docs build/site``."""

from __future__ import annotations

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


def _declared(driver: type[Driver]) -> dict[str, tuple[Any, str]]:
    options = driver().options
    rows = (line.strip("| ").split("|") for line in options.to_table(display=False).splitlines())
    texts = {cells[0].strip(): cells[-1].strip() for cells in rows}
    return {name: (options[name], texts[name]) for name in options}


def _list_options(app: Sphinx, what: str, name: str, thing: Any, _: Any, lines: list[str]) -> None:
    """End a driver's docstring with its options: for ALCDriver all, and else those that differ."""
    if what != "class" or not issubclass(thing, Driver):
        return
    known = _declared(Driver if thing is ALCDriver else ALCDriver)
    own = {key: meaning for key, meaning in _declared(thing).items() if known.get(key) != meaning}
    if own:
        lines += ["", ".. rubric:: Options", ""]
    for option, (default, text) in own.items():
        lines += [f"``{option}={default!r}``", f"    {text}", ""]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _list_options)
