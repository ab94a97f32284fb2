"""Our own work to time. As in peers.py, each function prepares the work and returns it."""

import time

from mpi4py import MPI

import numpy as np
from peers import unit_mesh

import dolfinx_qoest as qo
from dolfinx_qoest.cli.command import METHODS
from dolfinx_qoest.examples import EXAMPLES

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


def adaptive_run(n):
    """The paper's benchmark up to `n` cells, and then its last mesh alone."""
    problem, method = EXAMPLES["line-load"](COMM).problem, qo.CrouzeixRaviart()

    def work():
        start = time.perf_counter()
        result = qo.adapt(problem, method, max_cells=n)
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


def many_pieces(n, kind):
    """A circle of `n` segments, or `n` point forces, on a small mesh: the load's cost dominates."""
    mesh, angles = unit_mesh(2, 64), np.linspace(0, 2 * np.pi, n + 1)
    ring = 0.5 + 0.3 * np.column_stack([np.cos(angles), np.sin(angles)])
    scattered = np.random.default_rng(0).uniform(size=(n, 2))

    def work():
        if kind == "segments":
            _solve_and_estimate(mesh, qo.LineLoad(ring), qo.CrouzeixRaviart())
        else:
            _solve_and_estimate(mesh, qo.PointLoad(scattered), qo.Morley())
        return {}

    return work
