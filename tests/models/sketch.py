"""Small models, written as equations."""

import openmdao.api as om


def sketch(systems, design, objective="f", constraints=None, start=None, **solvers):
    """Return a Problem that is set up.

    `systems` maps paths to components or to ExecComp's equations. Everything is promoted.
    `design` holds names, or maps them to the arguments of add_design_var.
    """
    groups = {"": om.Group()}

    def group(path):
        if path not in groups:
            parent, _, name = path.rpartition(".")
            groups[path] = group(parent).add_subsystem(name, om.Group(), promotes=["*"])
        return groups[path]

    for path, system in systems.items():
        parent, _, name = path.rpartition(".")
        if isinstance(system, str | list):
            system = om.ExecComp(system, do_coloring=False)
        group(parent).add_subsystem(name, system, promotes=["*"])

    model = groups[""]
    for name in design:
        options = design[name] if isinstance(design, dict) else {"lower": -10.0, "upper": 10.0}
        model.add_design_var(name, **options)
    if objective:
        model.add_objective(objective)
    for name, options in (constraints or {}).items():
        model.add_constraint(name, **options)
    for name, solver in solvers.items():
        setattr(model, name, solver)
    prob = om.Problem(model, reports=False)
    prob.setup()
    for name, value in (start or {}).items():
        prob.set_val(name, value)
    return prob


def pair(gather, constraints=None, design="ab", **more):
    """Return two disciplines, with costs fa and fb and masses ma and mb, and what gathers them."""
    disciplines = {
        "A": ["fa = (a - 3)**2 + 1", "ma = a + 0.1 * a**2"],
        "B": ["fb = 2 * (b - 2)**2 + 1", "mb = b + 0.2 * b**2"],
    }
    return sketch(disciplines | gather, design, constraints=constraints, **more)
