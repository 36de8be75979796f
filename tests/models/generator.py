"""Seeded random models that mix the ways in which OpenMDAO lets a model be written.

Each is a mild perturbation of a convex problem whose start is feasible, so it has one optimum.
"""

import numpy as np
import openmdao.api as om
from models.sketch import sketch

LENGTHS = {"m": 1.0, "cm": 0.01, "ft": 0.3048}


class Law:
    """outputs = f(inputs), in metres: three couplings, a cost, a mass and two limits."""

    def __init__(self, random, sizes):
        self.sizes, size = sizes, sum(sizes.values())
        self.gain = random.uniform(-1, 1, (3, size)) * 0.5 / size
        self.centre = random.uniform(-1, 2, size)
        self.density = random.uniform(0.2, 1, size)
        self.tilt = random.uniform(-1, 1, (2, size)) / size

    def __call__(self, u):
        cost = np.sum((u - self.centre) ** 2, keepdims=True) / 2
        mass = np.sum(self.density * u + 0.05 * u**2, keepdims=True)
        y = self.gain @ (u + 0.1 * np.sin(u))
        return np.concatenate([y, cost, mass, self.tilt @ u + 0.02 * np.sum(u**2) - 1])

    def slopes(self, u):
        dy = self.gain * (1 + 0.1 * np.cos(u))
        return np.vstack([dy, u - self.centre, self.density + 0.1 * u, self.tilt + 0.04 * u])


class Discipline:
    """A Law behind variables in any units of length."""

    def __init__(self, law, units, style, ref):
        super().__init__()
        self.law, self.units, self.style, self.ref = law, units, style, ref
        self.into = np.concatenate([np.full(n, LENGTHS[units[k]]) for k, n in law.sizes.items()])
        self.back = np.r_[np.full(3, 1 / LENGTHS[units["y"]]), np.ones(4)]

    def setup(self):
        for name, size in self.law.sizes.items():
            self.add_input(name, np.zeros(size), units=self.units[name])
        self.add_output("y", np.zeros(3), units=self.units["y"], ref=self.ref, ref0=self.ref - 2)
        self.add_output("cost", res_ref=self.ref)
        self.add_output("mass", units="kg")
        self.add_output("limits", np.zeros(2))

    def results(self, inputs):
        return self.back * self.law(self.into * inputs.asarray())

    def slopes(self, inputs):
        return self.back[:, None] * self.law.slopes(self.into * inputs.asarray()) * self.into

    def fill(self, partials, matrix):
        rows = np.split(matrix, [3, 4, 5])
        for output, part in zip(("y", "cost", "mass", "limits"), rows, strict=True):
            columns = np.split(part, np.cumsum(list(self.law.sizes.values())), axis=1)
            for name, block in zip(self.law.sizes, columns, strict=False):
                partials[output, name] = block


class Explicit(Discipline, om.ExplicitComponent):
    def setup_partials(self):
        central = {"form": "central", "step": 1e-4} if self.style == "fd" else {}
        self.declare_partials("*", "*", method=self.style, **central)

    def compute(self, inputs, outputs):
        outputs.set_val(self.results(inputs))


class Analytic(Explicit):
    def compute_partials(self, inputs, partials):
        self.fill(partials, self.slopes(inputs))


class Implicit(Discipline, om.ImplicitComponent):
    """The same outputs as the roots of residuals, which a Newton solver must find."""

    def setup_partials(self):
        self.declare_partials("*", list(self.law.sizes))
        for name in ("y", "cost", "mass", "limits"):
            self.declare_partials(name, name, diagonal=True)

    def apply_nonlinear(self, inputs, outputs, residuals):
        gap = outputs.asarray() - self.results(inputs)
        residuals.set_val(gap + 0.1 * np.tanh(gap))

    def linearize(self, inputs, outputs, partials):
        growth = 1.1 - 0.1 * np.tanh(outputs.asarray() - self.results(inputs)) ** 2
        self.fill(partials, -growth[:, None] * self.slopes(inputs))
        for name, part in zip(outputs, np.split(growth, [3, 4, 5]), strict=True):
            partials[name, name] = part


def newton():
    return om.NewtonSolver(solve_subsystems=False, atol=1e-12, rtol=1e-14, maxiter=30, iprint=-1)


def build(seed, mode=None, parallel=False):
    """Return a Problem that is set up and holds its start, and its number of disciplines.

    References need mode="fwd". On these mixes of units and scaling, OpenMDAO 3.45's own totals
    disagree with finite differences in reverse mode, and with an assembled Jacobian. With
    `parallel`, the same disciplines are the children of a ParallelGroup.
    """
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def scaling():
        return pick({}, {}, {"ref": 3.0}, {"ref0": -1.0, "ref": 4.0}, {"scaler": 0.5, "adder": 2.0})

    count, feedback = int(random.integers(2, 5)), pick(True, False)
    model = om.Group()
    wrapped = pick(True, False, False) or parallel
    inner = om.ParallelGroup() if parallel else om.Group()
    parent = model.add_subsystem("inner", inner, promotes=["*"]) if wrapped else model
    promoted = pick(True, False)
    if not promoted:
        source = om.IndepVarComp("z", np.zeros(3), units="m")
        pick(model, model if parallel else parent).add_subsystem("given", source, promotes=["z"])
    model.options["auto_order"] = parent.options["auto_order"] = True

    styles, starts = [], {}
    for i in range(count):
        others = [j for j in range(count) if (j != i if feedback else j < i)]
        reads = {j: pick([0], [2, 0], [-1], [0, 1, 2]) for j in others if random.random() < 0.6}
        shared = pick([0, 1, 2], [0, 1], [2])
        sizes = {"x": int(random.integers(1, 4)), "z": len(shared)}
        sizes |= {f"from{j}": len(indices) for j, indices in reads.items()}
        units = {name: pick(*LENGTHS) for name in (*sizes, "y")}
        styles.append(pick("exact", "exact", "cs", "fd", "implicit"))
        kind = {"exact": Analytic, "implicit": Implicit}.get(styles[-1], Explicit)
        system = kind(Law(random, sizes), units, styles[-1], pick(1.0, 1.0, 5.0))
        for _ in range(random.integers(3)):
            inner, system = system, om.Group()
            system.add_subsystem("part", inner, promotes=["*"])
        name = f"d{i}"
        parent.add_subsystem(name, system)

        if promoted:
            parent.promotes(name, inputs=["z"], src_indices=shared, src_shape=(3,))
        else:
            model.connect("z", f"{name}.z", src_indices=shared)
        for j, indices in reads.items():
            parent.connect(f"d{j}.y", f"{name}.from{j}", src_indices=indices)
        stated = pick(*LENGTHS)
        bound = 1.2 / LENGTHS[stated]
        indices = [0, -1] if sizes["x"] == 3 and pick(True, False) else None
        model.add_design_var(f"{name}.x", -bound, bound, indices=indices, units=stated, **scaling())
        starts[f"{name}.x"] = random.uniform(-0.1, 0.1, sizes["x"])
        if pick(True, False):
            model.add_constraint(f"{name}.limits", upper=-0.7, lower=pick(None, -3.0), **scaling())
        else:
            model.add_constraint(f"{name}.limits", upper=-0.7, indices=[0])
            model.add_constraint(f"{name}.limits", upper=-0.8, indices=[1], alias=f"second{i}")
        if pick(True, False, False):
            model.add_constraint(f"{name}.y", lower=-10.0, upper=10.0, indices=[1], units="cm")

    if promoted:
        parent.set_input_defaults("z", np.zeros(3), units="m")
    model.add_design_var("z", -1.0, 1.0, indices=pick(None, [0, 2]), **scaling())
    starts["z"] = random.uniform(-0.1, 0.1, 3)
    _add_linking_functions(model, count, random, pick, scaling)

    holder = pick(model, model if parallel else parent)
    if "implicit" in styles or (feedback and pick(True, False)):
        holder.nonlinear_solver = newton()
    elif feedback:
        holder.nonlinear_solver = om.NonlinearBlockGS(atol=1e-13, rtol=1e-14, maxiter=99, iprint=-1)
    elif parallel:
        holder.nonlinear_solver = om.NonlinearBlockGS(atol=1e-13, rtol=1e-14, maxiter=9, iprint=-1)
    holder.linear_solver = om.DirectSolver(assemble_jac=False)
    if parallel:
        holder.linear_solver = om.PETScKrylov(atol=0.0, rtol=1e-8, maxiter=60, iprint=-1)

    prob = om.Problem(model, reports=False)
    drawn = pick("auto", "fwd", "rev")
    prob.setup(mode=mode or drawn)
    for name, value in starts.items():
        prob.set_val(name, value, units="m")
    return prob, count


def _add_linking_functions(model, count, random, pick, scaling):
    costs, masses = ([f"{name}{i}" for i in range(count)] for name in ("cost", "mass"))
    total = " + ".join(f"{random.uniform(0.5, 2):.2f} * {name}" for name in costs)
    total = pick(total, f"{total} + 3", f"{total} + 0.02 * ({' + '.join(costs)})**2")
    sign = pick(1, 1, -1)
    model.add_subsystem("merit", om.ExecComp(f"f = {sign} * ({total})"))
    model.add_objective("merit.f", ref=sign * pick(1.0, 10.0))

    units = pick("kg", "g")
    if pick(True, False):
        budget = om.AddSubtractComp("mass", masses, units=units)
    else:
        budget = om.ExecComp("mass = " + " + ".join(masses), units=units)
    model.add_subsystem("budget", budget)
    model.add_constraint("budget.mass", **{pick("upper", "upper", "equals"): 0.5}, units="kg")
    if pick(True, False):
        spread = " + ".join(f"exp({name})" for name in masses)
        model.add_subsystem("peak", om.ExecComp(f"mass = log({spread})", units="kg"))
        model.add_constraint("peak.mass", upper=np.log(count) + 0.4, **scaling())
        for i in range(count):
            model.connect(f"d{i}.mass", f"peak.mass{i}")
    for i in range(count):
        model.connect(f"d{i}.cost", f"merit.cost{i}")
        model.connect(f"d{i}.mass", f"budget.mass{i}")


def tangle(seed):
    """Return a model with no structure to speak of, and the paths of its components.

    Wide and narrow, affine and curved components read one another at random, in random groups.
    """
    random = np.random.default_rng(seed)
    count, designed = int(random.integers(4, 11)), int(random.integers(2, 7))
    sizes = {f"x{i}": 1 for i in range(designed)}
    sizes |= {f"y{i}": int(random.choice([1, 1, 1, 2, 30])) for i in range(count - 1)} | {"f": 1}
    names, feedback = list(sizes), random.random() < 0.4
    homes = ["", "", "", "left.", "right.", "left.deep."] if random.random() < 0.7 else [""]
    top = "all." if random.random() < 0.3 else ""

    systems, unread = {}, set(names[:-1])
    for at, output in enumerate(names[designed:], designed):
        choices = [name for name in names[: -1 if feedback else at] if name != output]
        inputs = {*random.choice(choices, random.integers(1, 3)).tolist()}
        if feedback or at == designed:
            inputs.add(names[random.integers(designed)])
        if output == "f":
            inputs |= {name for name in unread if name[0] == "x" or random.random() < 0.6}
        unread -= inputs
        total = " + ".join(f"{0.2 / sizes[name]} * sum({name})" for name in sorted(inputs))
        formula = f"sin({total})" if random.random() < 0.6 else total
        shapes = {name: np.ones(sizes[name]) for name in (*inputs, output)}
        shapes[f"k{at}"] = random.uniform(0.5, 1, sizes[output])
        component = om.ExecComp(f"{output} = k{at} * ({formula})", do_coloring=False, **shapes)
        systems[f"{top}{random.choice(homes)}c{at}"] = component

    limited = [name for name in names[:-1] if name in unread or random.random() < 0.15]
    solver = om.NonlinearBlockGS(atol=1e-14, rtol=1e-15, maxiter=200, iprint=-1)
    prob = sketch(
        systems,
        names[:designed],
        constraints={name: {"upper": 5.0} for name in limited},
        nonlinear_solver=solver,
        linear_solver=om.DirectSolver(assemble_jac=False),
    )
    return prob, list(systems)
