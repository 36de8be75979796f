"""The files that a model's external codes say they use."""

from __future__ import annotations

import os

import openmdao.api as om


def declared_files(model: om.Group) -> dict[str, list[str]]:
    """Return the input, output and stream files of each external code, by its path."""
    found = {}
    for code in model.system_iter(typ=(om.ExternalCodeComp, om.ExternalCodeImplicitComp)):
        names = [*code.options["external_input_files"], *code.options["external_output_files"]]
        names += [code.stdout, code.stderr]
        paths = [os.fspath(name) for name in names if isinstance(name, str | os.PathLike)]
        found[code.pathname] = [path for path in paths if path != os.devnull]
    return found
