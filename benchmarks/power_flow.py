"""AC optimal power flow in polar form, one group a region, with sparse analytic partials.

The networks are PYPOWER's. Values are per unit, in radians and in $/h, with no `ref`.
"""

import importlib

import numpy as np
import openmdao.api as om
from pypower.ext2int import ext2int
from pypower.makeYbus import makeYbus
from scipy import sparse


def divide(ends, buses, count):
    """Halve the network along its Fiedler vector, again and again."""
    if count == 1:
        return [np.sort(buses)]
    joined = np.zeros((ends.max() + 1,) * 2)
    joined[ends[:, 0], ends[:, 1]] = joined[ends[:, 1], ends[:, 0]] = 1.0
    joined = joined[np.ix_(buses, buses)]
    vector = np.linalg.eigh(np.diag(joined.sum(axis=0)) - joined)[1][:, 1]
    order = buses[np.argsort(np.round(vector * np.sign(vector[0]), 9), kind="stable")]
    half, cut = count // 2, len(buses) * (count // 2) // count
    return divide(ends, order[:cut], half) + divide(ends, order[cut:], count - half)


class Power:
    """Complex power V[at] * conj(Y V), and its slopes on a fixed pattern."""

    def __init__(self, admittance, at):
        self.y, self.at = admittance.tocsr(), at
        own = sparse.csr_matrix((np.ones(len(at)), (np.arange(len(at)), at)), self.y.shape)
        self.rows, self.cols = (abs(self.y) + own).nonzero()
        self.entries = self.y.toarray()[self.rows, self.cols]

    def __call__(self, v):
        return v[self.at] * np.conj(self.y @ v)

    def slopes(self, v, vm):
        near = self(v)[self.rows] * (self.at[self.rows] == self.cols)
        far = v[self.at[self.rows]] * np.conj(self.entries * v[self.cols])
        return {"vm": (near + far) / vm[self.cols], "va": 1j * (near - far)}


class Region(om.ExplicitComponent):
    """The balance of a region's buses, the loading of its lines, and its generators' cost."""

    def __init__(self, sizes, buses, lines, ratings, load, sites, prices):
        super().__init__()
        self.sizes, self.buses, self.lines, self.ratings = sizes, buses, lines, ratings
        self.load, self.sites, self.prices = load, sites, prices

    def setup(self):
        for kind in ("vm", "va"):
            for owner, size in self.sizes.items():
                self.add_input(f"{kind}_{owner}", shape=size)
        edges, self.blocks = np.cumsum([0, *self.sizes.values()]), []
        for name, power in ("p", self.buses), ("q", self.buses), ("loading", self.lines):
            if len(power.at):
                self.add_output(name, shape=len(power.at))
            for owner, first, last in zip(self.sizes, edges[:-1], edges[1:], strict=True):
                if (inside := (power.cols >= first) & (power.cols < last)).any():
                    self.blocks.append((name, owner, inside))
                    rows, cols = power.rows[inside], power.cols[inside] - first
                    self.declare_partials(name, f"v[ma]_{owner}", rows=rows, cols=cols)
        if count := len(self.sites):
            self.add_output("cost")
            for name in "pq":
                self.add_input(f"{name}g", shape=count)
                self.declare_partials(name, f"{name}g", rows=self.sites, cols=range(count), val=-1)
            self.declare_partials("cost", "pg")

    def _voltages(self, inputs):
        vm, va = (np.concatenate([inputs[f"{k}_{o}"] for o in self.sizes]) for k in ("vm", "va"))
        return vm * np.exp(1j * va), vm

    def compute(self, inputs, outputs):
        v, _ = self._voltages(inputs)
        excess = self.buses(v) + self.load
        if len(self.sites):
            np.subtract.at(excess, self.sites, inputs["pg"] + 1j * inputs["qg"])
            outputs["cost"] = np.polyval(self.prices, inputs["pg"]).sum()
        outputs["p"], outputs["q"] = excess.real, excess.imag
        if len(self.ratings):
            outputs["loading"] = abs(self.lines(v)) ** 2

    def compute_partials(self, inputs, partials):
        v, vm = self._voltages(inputs)
        buses, lines = self.buses.slopes(v, vm), self.lines.slopes(v, vm)
        for kind in ("vm", "va"):
            loading = 2 * (np.conj(self.lines(v))[self.lines.rows] * lines[kind]).real
            slopes = {"p": buses[kind].real, "q": buses[kind].imag, "loading": loading}
            for name, owner, inside in self.blocks:
                partials[name, f"{kind}_{owner}"] = slopes[name][inside]
        if len(self.sites):
            partials["cost", "pg"] = 2 * self.prices[0] * inputs["pg"] + self.prices[1]


def build(case, regions):
    """A flat start: voltages of one, angles of zero, and generation midway between its limits."""
    data = ext2int(getattr(importlib.import_module(f"pypower.{case}"), case)())
    base, bus, gen, branch = (data[key] for key in ("baseMVA", "bus", "gen", "branch"))
    y_bus, y_from, y_to = (y.tocsr() for y in makeYbus(base, bus, branch))
    ends, rating = branch[:, :2].astype(int), branch[:, 5] / base
    parts = {f"r{k}": own for k, own in enumerate(divide(ends, np.arange(len(bus)), regions))}
    prob = om.Problem(reports=False)
    model, first, costs = prob.model, {}, []
    for name, own in parts.items():
        read = y_bus[own].nonzero()[1]
        seen = {o: b[np.isin(b, read)] for o, b in parts.items() if np.isin(b, read).any()}
        known = np.concatenate(list(seen.values()))
        place = np.zeros(len(bus), int)
        place[known] = range(len(known))
        rated = np.flatnonzero(np.isin(ends[:, 0], own) & (rating > 0) & (rating < 99))
        y_lines = sparse.vstack([y_from[rated], y_to[rated]]).tocsr()[:, known]
        units, limits = np.flatnonzero(np.isin(gen[:, 0], own)), np.tile(rating[rated], 2)
        region = Region(
            {owner: len(buses) for owner, buses in seen.items()},
            Power(y_bus[own][:, known], place[own]),
            Power(y_lines, place[ends[rated].T.ravel()]),
            limits,
            (bus[own, 2] + 1j * bus[own, 3]) / base,
            np.searchsorted(own, gen[units, 0]),
            (data["gencost"][units, 4:7] * [base**2, base, 1.0]).T,
        )
        model.add_subsystem(name, om.Group()).add_subsystem("grid", region, promotes=["*"])
        ranges = {"vm": bus[own][:, [12, 11]].T, "va": np.outer([-np.pi, np.pi], bus[own, 1] != 3)}
        if len(units):
            ranges |= {"pg": gen[units][:, [9, 8]].T / base, "qg": gen[units][:, [4, 3]].T / base}
            costs.append(name)
        for kind, (lower, upper) in ranges.items():
            path = f"{kind}_{name}"
            first[path] = np.ones(len(own)) if kind == "vm" else (lower + upper) / 2
            model.set_input_defaults(path, first[path], src_shape=lower.shape)
            model.add_design_var(path, lower=lower, upper=upper)
            if kind in ("pg", "qg"):
                model.promotes(name, inputs=[(kind, path)])
        for owner, buses in seen.items():
            where, shape = np.searchsorted(parts[owner], buses), parts[owner].shape
            model.promotes(name, inputs=[f"v[ma]_{owner}"], src_indices=where, src_shape=shape)
        model.add_constraint(f"{name}.p", equals=0.0)
        model.add_constraint(f"{name}.q", equals=0.0)
        if len(rated):
            model.add_constraint(f"{name}.loading", upper=limits**2)
    model.add_subsystem("total", om.ExecComp("cost = " + " + ".join(costs)))
    for name in costs:
        model.connect(f"{name}.cost", f"total.{name}")
    model.add_objective("total.cost")
    return prob, lambda prob: [prob.set_val(path, value) for path, value in first.items()]
