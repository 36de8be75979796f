"""Models as people write them for several ranks, each with an optimum in closed form.

The *points* minimize the sum of (x_k - k - 1)^2 + (z - k)^2 for k = 0 to 3, with the sum of the x_k
at most 6, and give 9. The *pair* minimizes (x - 3)^2 + (z - 1)^2 + (y - 2)^2 + (z - 3)^2 with
x + y <= 3, and gives 4. Its first two terms are the output fa of a system that varies.
"""

import numpy as np
import openmdao.api as om
from openmdao.utils.array_utils import evenly_distrib_idxs


class Box(om.ExplicitComponent):
    """Scalars from a function of the component and of scalars, differenced."""

    def __init__(self, function, inputs, outputs, **options):
        super().__init__(**options)
        self.function, self.names = function, (inputs.split(), outputs.split())

    def setup(self):
        for name in self.names[0]:
            self.add_input(name)
        for name in self.names[1]:
            self.add_output(name)
        self.declare_partials("*", "*", method="fd", form="central")

    def compute(self, inputs, outputs):
        outputs.set_val(self.function(self, *inputs.asarray().tolist()))


def group(into=None, **systems):
    """Return a group of systems, or of ExecComp's equations, that promote everything."""
    into = om.Group() if into is None else into
    for name, system in systems.items():
        system = om.ExecComp(system) if isinstance(system, str | list) else system
        into.add_subsystem(name, system, promotes=["*"])
    return into


def posed(model, design, limit):
    for name in design.split():
        model.add_design_var(name, lower=-10.0, upper=10.0)
    model.add_objective("f")
    model.add_constraint("g", upper=limit)
    return model


def points(visit=lambda box, k, x: None, parent=None):
    parent = om.ParallelGroup() if parent is None else parent
    for k in range(4):

        def terms(box, x, z, k=k):
            visit(box, k, x)
            return [(x - k - 1) ** 2 + (z - k) ** 2, x]

        point = group(cost=Box(terms, "x z", f"f{k} m{k}"))
        parent.add_subsystem(f"p{k}", point, promotes=["z", ("x", f"x{k}"), f"f{k}", f"m{k}"])
    total = ["f = f0 + f1 + f2 + f3", "g = m0 + m1 + m2 + m3"]
    return posed(group(points=parent, total=total), "x0 x1 x2 x3 z", 6.0)


def pair(a, parent=None, **ranks):
    b = om.ExecComp("fb = (y - 2)**2 + (z - 3)**2")
    if parent is not None:
        parent.add_subsystem("a", a, promotes=["*"], **ranks)
    both = {"a": a, "b": b} if parent is None else {"both": group(parent, b=b)}
    return posed(group(**both, total=["f = fa + fb", "g = x + y"]), "x y z", 3.0)


def cells(function=lambda x, z: (x - 3) ** 2 + (z - 1) ** 2, after=lambda box, x: None, **options):
    """Return a component that adds up its result over its ranks."""

    def mean(box, x, z):
        total = box.comm.allreduce(function(x, z) / box.comm.size)
        box.ranks = box.comm.size
        after(box, x)
        return total

    return Box(mean, "x z", "fa", **options)


def share(comm, size):
    sizes, offsets = evenly_distrib_idxs(comm.size, size)
    return slice(offsets[comm.rank], offsets[comm.rank] + sizes[comm.rank])


class Field(om.ImplicitComponent):
    """u + u^3 = s + s^3 in six cells, half with s = x - 3 and half with s = z - 1, in metres."""

    def initialize(self):
        self.options.declare("solves", True)

    def setup(self):
        self.by_x = (np.arange(6) < 3)[share(self.comm, 6)]
        self.add_input("x", 100.0, units="cm")
        self.add_input("z")
        # With such refs, OpenMDAO's own Krylov solves go wrong.
        refs = {"ref": 3.0, "res_ref": 0.5} if self.options["solves"] else {}
        self.add_output("u", np.zeros(len(self.by_x)), distributed=True, **refs)

    def source(self, inputs):
        return np.where(self.by_x, inputs["x"] / 100 - 3, inputs["z"] - 1)

    def apply_nonlinear(self, inputs, outputs, residuals):
        u, s = outputs["u"], self.source(inputs)
        residuals["u"] = u + u**3 - s - s**3

    def linearize(self, inputs, outputs, partials):
        self.by_state, by_source = 1 + 3 * outputs["u"] ** 2, -1 - 3 * self.source(inputs) ** 2
        self.slopes = {"x": by_source * self.by_x / 100, "z": by_source * ~self.by_x}

    def apply_linear(self, inputs, outputs, d_inputs, d_outputs, d_residuals, mode):
        for name in (name for name in "xz" if name in d_inputs):
            if mode == "fwd":
                d_residuals["u"] += self.slopes[name] * d_inputs[name]
            else:
                d_inputs[name] += self.comm.allreduce(self.slopes[name] @ d_residuals["u"])
        if "u" in d_outputs and mode == "fwd":
            d_residuals["u"] += self.by_state * d_outputs["u"]
        elif "u" in d_outputs:
            d_outputs["u"] += self.by_state * d_residuals["u"]

    def solve_linear(self, d_outputs, d_residuals, mode):
        given, found = (d_residuals, d_outputs) if mode == "fwd" else (d_outputs, d_residuals)
        found["u"] = given["u"] / (self.by_state if self.options["solves"] else 2.0)


class SolvedField(Field):
    def solve_nonlinear(self, inputs, outputs):
        outputs["u"] = self.source(inputs)


class Energy(om.ExplicitComponent):
    def setup(self):
        self.add_input("u", shape_by_conn=True, distributed=True)
        self.add_output("fa")

    def compute(self, inputs, outputs):
        outputs["fa"] = self.comm.allreduce(inputs["u"] @ inputs["u"]) / 3

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        if "u" in d_inputs and mode == "fwd":
            d_outputs["fa"] += self.comm.allreduce(2 / 3 * inputs["u"] @ d_inputs["u"])
        elif "u" in d_inputs:
            d_inputs["u"] += 2 / 3 * inputs["u"] * d_outputs["fa"]


def newton(**options):
    return om.NewtonSolver(**{"solve_subsystems": False, "maxiter": 40, "iprint": -1} | options)


def field(solves=True):
    """Return fa by way of a distributed state, under a solver with a loose tolerance."""
    a = group(field=Field(solves=solves), energy=Energy())
    a.nonlinear_solver = newton(atol=1e-3)
    if not solves:
        a.linear_solver = om.PETScKrylov(rtol=1e-12, iprint=-1)
    return a


def field_pair(a, parent=None, **ranks):
    model = pair(a, parent, **ranks)
    model.set_input_defaults("x", 1.0, units="m")
    return model


class Bowls(om.ExplicitComponent):
    """The points' terms in x, a cell each, with x and twice x distributed."""

    def setup(self):
        self.aims = np.arange(1.0, 5.0)[share(self.comm, 4)]
        self.add_input("x", shape_by_conn=True, distributed=True)
        self.add_output("twice", np.zeros(len(self.aims)), distributed=True)
        self.add_output("fa")

    def compute(self, inputs, outputs):
        outputs["twice"] = 2 * inputs["x"]
        outputs["fa"] = self.comm.allreduce(np.sum((inputs["x"] - self.aims) ** 2))

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        slopes = 2 * (inputs["x"] - self.aims)
        if mode == "fwd":
            d_outputs["twice"] += 2 * d_inputs["x"]
            d_outputs["fa"] += self.comm.allreduce(slopes @ d_inputs["x"])
        else:
            d_inputs["x"] += 2 * d_outputs["twice"] + slopes * d_outputs["fa"]


def distributed_goals(comm):
    """x = (1, 1.5, 3, 3.5), by a constraint on its second entry and its bound: 0.5."""
    given = om.IndepVarComp()
    given.add_output("x", np.zeros(4)[share(comm, 4)], distributed=True)
    model = group(given=given, bowls=Bowls(), b="fb = (y - 2)**2", total="f = fa + fb")
    model.add_design_var("x", lower=-5.0, upper=3.5)
    model.add_design_var("y")
    model.add_constraint("twice", indices=[1, 2], upper=np.array([3.0, 20.0]))
    model.add_objective("f")
    return model


class Mesh(om.ExplicitComponent):
    """Forty copies of z, by way of a collective call."""

    def setup(self):
        self.add_input("z")
        self.add_output("mesh", np.ones(40))

    def setup_partials(self):
        if not self.matrix_free:
            self.declare_partials("mesh", "z", val=1.0)

    def compute(self, inputs, outputs):
        outputs["mesh"] = self.comm.allreduce(inputs["z"]) / self.comm.size


class AdjointMesh(Mesh):
    """It has products in reverse only, as geometry libraries do."""

    products = 0

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        assert mode == "rev"
        self.products += 1
        d_inputs["z"] += d_outputs["mesh"].sum()


class Flow(om.ExplicitComponent):
    """The pair's fa from the mesh. It has products forward only."""

    products = 0

    def setup(self):
        self.add_input("mesh", np.ones(40))
        self.add_input("x")
        self.add_output("fa")

    def compute(self, inputs, outputs):
        outputs["fa"] = (inputs["x"] - 3) ** 2 + (inputs["mesh"].mean() - 1) ** 2

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        assert mode == "fwd"
        self.products += 1
        for name, aim in (("x", 3), ("mesh", 1)):
            d_outputs["fa"] += 2 * (inputs[name].mean() - aim) * d_inputs[name].mean()


def points_on_one_mesh(mesh=Mesh):
    """Each point has its design variable inside it, and reads z from a mesh on all ranks."""
    parent = om.ParallelGroup()
    for k in range(4):
        terms = [f"f{k} = (x - {k + 1})**2 + (sum(mesh) / 40 - {k})**2", f"m{k} = x"]
        cost = om.ExecComp(terms, mesh=np.ones(40), do_coloring=False)
        point = group(given=om.IndepVarComp("x"), cost=cost)
        point.add_design_var("x", lower=-10.0, upper=10.0)
        parent.add_subsystem(f"p{k}", point, promotes=["mesh", f"f{k}", f"m{k}"])
    total = ["f = f0 + f1 + f2 + f3", "g = m0 + m1 + m2 + m3"]
    return posed(group(geometry=mesh(), points=parent, total=total), "z", 6.0)


def points_on_one_file():
    """The points read z from where a geometry on all ranks has left it, under differences."""
    left, parent = {}, om.ParallelGroup()
    for k in range(4):

        def terms(_, x, done, k=k):
            return [(x - k - 1) ** 2 + (left["z"] - k) ** 2, x]

        group(parent, **{f"p{k}": Box(terms, f"x{k} done", f"f{k} m{k}")})
    geometry = Box(lambda _, z: left.update(z=z) or 1.0, "z", "done")
    total = ["f = f0 + f1 + f2 + f3", "g = m0 + m1 + m2 + m3"]
    model = posed(group(geometry=geometry, points=parent, total=total), "x0 x1 x2 x3 z", 6.0)
    model.approx_totals()
    return model


def all_within_points():
    """Every design variable is inside a point, and nothing that crosses is constant: 2."""
    a = group(given=om.IndepVarComp("x"), cost=["fa = (x - 3)**2", "m = x"])
    b = group(given=om.IndepVarComp("y"), cost=["fb = (y - 2)**2", "n = y"])
    both = group(om.ParallelGroup(), a=a, b=b)
    return posed(group(both=both, total=["f = fa + fb", "g = m + n"]), "x y", 3.0)


class Squares(om.ExplicitComponent):
    """The square of each of 24 values, distributed. Its products are counted."""

    products = 0

    def setup(self):
        self.own = share(self.comm, 24)
        self.add_input("x", np.ones(24))
        self.add_output("squares", np.ones(24)[self.own], distributed=True)

    def compute(self, inputs, outputs):
        outputs["squares"] = inputs["x"][self.own] ** 2

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        self.products += 1
        slopes, change = 2 * inputs["x"][self.own], np.zeros(24)
        if mode == "fwd":
            d_outputs["squares"] += slopes * d_inputs["x"][self.own]
        else:
            change[self.own] = slopes * d_outputs["squares"]
            d_inputs["x"] += self.comm.allreduce(change)


def limited_squares():
    """The distributed constraint holds each x at 2: -48."""
    gain = om.ExecComp("f = -sum(x)", x=np.ones(24))
    model = group(cells=group(squares=Squares()), gain=gain)
    model.add_design_var("x", lower=0.0, upper=10.0)
    model.add_constraint("squares", upper=4.0)
    model.add_objective("f")
    return model


def sellar():
    """The disciplines are on different ranks, under a solver that spans both: 3.18339395."""
    cycle = group(
        om.ParallelGroup(),
        d1=om.ExecComp("y1 = z[0]**2 + z[1] + x - 0.2 * y2", z=np.array([5.0, 2.0])),
        d2=om.ExecComp("y2 = y1**0.5 + z[0] + z[1]", z=np.array([5.0, 2.0])),
    )
    cycle.nonlinear_solver = om.NonlinearBlockJac(maxiter=50, iprint=-1)
    cycle.linear_solver = om.LinearBlockJac(iprint=-1)
    merit = om.ExecComp("f = x**2 + z[1] + y1 + exp(-y2)", z=np.array([5.0, 2.0]))
    model = group(cycle=cycle, merit=merit)
    model.add_design_var("x", lower=0.0, upper=10.0)
    model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0)
    model.add_constraint("y1", lower=3.16)
    model.add_constraint("y2", upper=24.0)
    model.add_objective("f")
    return model


def balanced():
    """A balance on all ranks sets z, so that two parallel points' results add up to 4 w: 9."""
    balance = om.BalanceComp("z", lhs_name="both", rhs_name="aim")
    both = group(om.ParallelGroup(), a="fa = (x - 3)**2 + z", b="fb = (y - 2)**2 + 3 * z")
    trim = group(both=both, add="both = fa + fb", balance=balance)
    trim.nonlinear_solver, trim.linear_solver = newton(), om.PETScKrylov(iprint=-1)
    total = ["f = (aim - 2)**2 - 4 * z + aim + 7", "g = x + y"]
    model = posed(group(trim=trim, total=total), "x y aim", 3.0)
    model.set_input_defaults("aim", 1.0)
    return model


class Count(om.ExplicitComponent):
    """Passes x on, with a discrete output that depends on it."""

    def setup(self):
        self.add_input("x")
        self.add_output("same")
        self.add_discrete_output("label", "")
        self.declare_partials("same", "x", val=1.0)

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        outputs["same"], discrete_outputs["label"] = inputs["x"], repr(inputs["x"].item())


class Labelled(om.ExplicitComponent):
    def setup(self):
        self.add_input("same")
        self.add_input("z")
        self.add_discrete_input("label", "")
        self.add_output("fa")
        self.declare_partials("fa", "*")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        assert float(discrete_inputs["label"]) == inputs["same"]
        outputs["fa"] = (inputs["same"] - 3) ** 2 + (inputs["z"] - 1) ** 2

    def compute_partials(self, inputs, partials, discrete_inputs):
        partials["fa", "same"], partials["fa", "z"] = 2 * (inputs.asarray() - [3, 1])
