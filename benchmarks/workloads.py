"""Our own work to time. As in peers.py, each function prepares the work and returns it."""

import time
import timeit
from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from measure import peak_memory
from peers import unit_mesh

import dolfinx_qoest as qo
from dolfinx_qoest.cli.command import METHODS
from dolfinx_qoest.examples import EXAMPLES
from dolfinx_qoest.examples.example import l_shaped_mesh, polar

COMM = MPI.COMM_WORLD


def _solve_and_estimate(mesh, load, method):
    start = time.perf_counter()
    solution = qo.solve(method.solves(mesh, load), method)
    solved = time.perf_counter()
    qo.estimate(solution)
    return solution, solved - start, time.perf_counter() - solved


def _method(name, degree):
    return METHODS[name](degree) if degree > 1 else METHODS[name]()


def ours(n, method, dim=2, degree=1):
    """The peers' problem, from the mesh to the estimate."""
    mesh = unit_mesh(dim, n)

    def work():
        solution, _, _ = _solve_and_estimate(mesh, 1.0, _method(method, degree))
        peak = COMM.allreduce(solution.u.x.array.max(), MPI.MAX)
        return {"peak": peak, "iterations": solution.iterations}

    return work


def shares(n, method, dim=2, degree=1):
    """The same, with the time that goes to the estimate and to making and applying the smoother."""
    mesh, chosen = unit_mesh(dim, n), _method(method, degree)

    def work():
        solution, solving, estimating = _solve_and_estimate(mesh, 1.0, chosen)
        # This counts too much: also the method's own space and penalty, and integrating the load.
        start = time.perf_counter()
        chosen.discretize(solution.problem).right_hand_side(smoothing=True)
        smoothing = time.perf_counter() - start
        return {"share": (smoothing + estimating) / (solving + estimating)}

    return work


def adaptive_run(n, marking):
    """The paper's benchmark up to `n` cells, and then its last mesh alone."""
    problem, method = EXAMPLES["line-load"](COMM).problem, qo.CrouzeixRaviart()

    def work():
        start = time.perf_counter()
        result = qo.adapt(problem, method, max_cells=n, marking=marking)
        whole, last = time.perf_counter() - start, result.solution.problem
        _, solving, estimating = _solve_and_estimate(last.mesh, last.load, method)
        return {"whole": whole, "last": solving + estimating, "cells": result.history[-1].cells}

    return work


def to_error(n, marking):
    """The paper's benchmark until the error is `1 / n`, less the time to compute that error."""
    (problem, exact), method = EXAMPLES["line-load"](COMM), qo.CrouzeixRaviart()

    def work():
        options = {"marking": marking, "exact": exact, "max_cells": 5_000_000}
        steps = qo.adaptive_steps(problem, method, **options)
        history = next(step.history for step in steps if step.history[-1].error <= 1 / n)
        return {"seconds": history.column("seconds").sum(), "cells": history[-1].cells}

    return work


def many_pieces(n, kind, certified=False):
    """A circle of `n` segments, or `n` point forces, on a small mesh: the load's cost dominates."""
    mesh, angles = unit_mesh(2, 64), np.linspace(0, 2 * np.pi, n + 1)
    ring = 0.5 + 0.3 * np.column_stack([np.cos(angles), np.sin(angles)])
    scattered = np.random.default_rng(0).uniform(size=(n, 2))

    def work():
        if kind == "segments":
            solution = _solve_and_estimate(mesh, qo.LineLoad(ring), qo.CrouzeixRaviart())[0]
            if certified:
                qo.certify(solution)
        else:
            _solve_and_estimate(mesh, qo.PointLoad(scattered), qo.Morley())
        return {}

    return work


def race(n, degree, certified, residual):
    """The L-shape of `peers.ngsolve_loop`, until the true error is at most `1 / n`.

    The peer is told its true error. In return, an uncertified run may know its effectivity, from
    a run to a tenth of that accuracy.
    """
    mesh, method = l_shaped_mesh(COMM), qo.Lagrange(degree)
    radius, angle = polar(mesh)
    exact = qo.Piecewise(radius ** (2 / 3) * ufl.sin(2 * angle / 3), singular_points=(0, 0))
    options = {"marking": "predictive", "estimator": qo.Estimator(residual)}
    run = partial(qo.adapt, qo.Poisson(mesh, 0, dirichlet=exact), method, **options)
    effectivity = 1 if certified else run(tol=10 / n, exact=exact).history[-1].effectivity

    def work():
        start = time.perf_counter()
        result = run(tol=effectivity / n, certified=certified)
        seconds, error = time.perf_counter() - start, result.solution.energy_error(exact)
        return {"seconds": seconds, "cells": result.history[-1].cells, "error": error}

    return work


def certification(n):
    """The peers' problem: Crouzeix-Raviart's solve, and then its bounds."""
    mesh = unit_mesh(2, n)

    def work():
        start = time.perf_counter()
        solution = qo.solve(qo.Poisson(mesh, 1.0), qo.CrouzeixRaviart())
        solved, memory = time.perf_counter(), peak_memory()
        qo.certify(solution)
        return {"solve": solved - start, "certify": time.perf_counter() - solved, "before": memory}

    return work


def to_tolerance(n, **options):
    """The paper's benchmark, to `tol = 1 / n`."""
    problem = EXAMPLES["line-load"](COMM).problem

    def work():
        result = qo.adapt(problem, qo.CrouzeixRaviart(), tol=1 / n, **options)
        return {"cells": result.history[-1].cells}

    return work


def smoothed_form(n, family):
    """A user's load vector with `E(v)`, and DOLFINx's own on the conforming element."""
    mesh = unit_mesh(2, n)
    space = dolfinx.fem.functionspace(mesh, (family, 1 + (family == "DG")))
    x, smoother = ufl.SpatialCoordinate(mesh), qo.smoother(space)
    tests = smoother(ufl.TestFunction(space)), ufl.TestFunction(smoother.space)
    smoothed, plain = (ufl.sin(x[0] + 2 * x[1]) * v * ufl.dx for v in tests)
    works = {
        "smoothed": lambda: qo.assemble(smoothed).destroy(),
        "plain": lambda: dolfinx.fem.assemble_vector(dolfinx.fem.form(plain)),
    }

    def work():
        first = timeit.timeit(works["smoothed"], number=1)
        return {"first": first} | {
            name: timeit.timeit(w, number=3) / 3 for name, w in works.items()
        }

    return work
