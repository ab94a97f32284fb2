"""Classical solves by other libraries. Each function makes a mesh and returns the work to time.

All solve for the load 1 with zero boundary values, to the same relative tolerance as we do, and
return the solution's maximum, which the driver compares with ours.
"""

import time

from mpi4py import MPI

import numpy as np

TOLERANCE = 1e-10

_CG = {"ksp_type": "cg", "ksp_rtol": TOLERANCE, "ksp_max_it": 1000, "pc_type": "gamg"}
_SOR = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"}
_MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_BLOCK_LOW_RANK = {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 2e-16}
PETSC_SOLVERS = {
    "gamg": _CG,
    "gamg-sor": _CG | _SOR | {"pc_gamg_threshold": 0.01},
    "mumps-blr": _MUMPS | {"mat_mumps_icntl_7": 2} | _BLOCK_LOW_RANK,
    "mumps-amf": _MUMPS | {"mat_mumps_icntl_7": 2},
    "mumps-metis": _MUMPS | {"mat_mumps_icntl_7": 5},
}


def unit_mesh(dim, n):
    import dolfinx

    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    return create(MPI.COMM_WORLD, *[n] * dim)


def _forms(method, degree, space):
    import ufl
    from ufl import avg, dot, dS, ds, dx, grad, inner

    u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(space.mesh)
    if method == "cr":
        return inner(grad(u), grad(v)) * dx, v * dx
    ratio = ufl.FacetArea(space.mesh) / ufl.CellVolume(space.mesh)  # our default penalty
    if method == "sip":
        sigma = 3 * degree * (degree + 1) * ratio
        energy, trace, flux = inner(grad(u), grad(v)), lambda w: w * n, grad
    else:
        sigma = 6 * ratio
        energy = inner(grad(grad(u)), grad(grad(v)))
        trace, flux = lambda w: dot(grad(w), n), lambda w: dot(grad(grad(w)) * n, n)

    def terms(trace, flux, sigma):
        penalty = sigma * inner(trace(u), trace(v))
        return penalty - inner(flux(u), trace(v)) - inner(trace(u), flux(v))

    inside = terms(lambda w: 2 * avg(trace(w)), lambda w: avg(flux(w)), avg(sigma) / 2)
    return energy * dx + inside * dS + terms(trace, flux, sigma) * ds, v * dx


def plain_dolfinx(n, method, solver, dim=2, degree=1):
    import dolfinx
    import dolfinx.fem.petsc
    from petsc4py import PETSc

    mesh = unit_mesh(dim, n)

    def work():
        element = {"cr": ("CR", 1), "sip": ("DG", degree), "c0ip": ("P", 2)}[method]
        space, conditions = dolfinx.fem.functionspace(mesh, element), []
        if method != "sip":
            mesh.topology.create_connectivity(dim - 1, dim)
            facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
            dofs = dolfinx.fem.locate_dofs_topological(space, dim - 1, facets)
            conditions = [dolfinx.fem.dirichletbc(0.0, dofs, space)]
        problem = dolfinx.fem.petsc.LinearProblem(
            *_forms(method, degree, space),
            bcs=conditions,
            petsc_options=PETSC_SOLVERS[solver] | {"ksp_error_if_not_converged": True},
            petsc_options_prefix=f"peer{n}_",
        )
        problem.A.setOption(PETSc.Mat.Option.SPD, True)
        problem.A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        return {"peak": mesh.comm.allreduce(problem.solve().x.array.max(), MPI.MAX)}

    return work


def scikit_fem(n, method, solver):
    import pyamg
    import scipy.sparse.linalg
    import skfem
    from skfem.helpers import dd, ddot
    from skfem.models.poisson import laplace, unit_load

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, n + 1)] * 2)

    def work():
        if method == "cr":
            basis, form = skfem.Basis(mesh, skfem.ElementTriCR(), intorder=1), laplace
        else:
            basis = skfem.Basis(mesh, skfem.ElementTriMorley(), intorder=2)
            form = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v)))
        system = form.assemble(basis), unit_load.assemble(basis)
        matrix, right, solution, free = skfem.condense(*system, D=basis.get_dofs())
        if solver == "default":
            solution[free] = skfem.solve(matrix, right)
            return {"peak": solution[basis.nodal_dofs].max()}
        if solver == "superlu":
            options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
            factors = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options)
            solution[free] = factors.solve(right)
            return {"peak": solution[basis.nodal_dofs].max()}
        hierarchy = getattr(pyamg, f"{solver}_solver")(matrix)
        solution[free] = hierarchy.solve(right, tol=TOLERANCE, accel="cg", maxiter=1000)
        return {"peak": solution.max()}

    return work


def ngsolve_cholesky(n):
    import ngsolve
    from ngsolve.meshes import MakeStructured2DMesh

    mesh = MakeStructured2DMesh(quads=False, nx=n, ny=n)

    def work():
        space = ngsolve.FESpace("nonconforming", mesh, dirichlet=".*")
        u, v = space.TnT()
        energy = ngsolve.grad(u) * ngsolve.grad(v) * ngsolve.dx
        matrix = ngsolve.BilinearForm(energy, symmetric=True).Assemble().mat
        right = ngsolve.LinearForm(v * ngsolve.dx).Assemble().vec
        solution = (matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky") * right).Evaluate()
        return {"peak": solution.FV().NumPy().max()}

    return work


def ngsolve_loop(n, degree, solver):
    """The adaptive loop of NGSolve's tutorial on the L-shape, with our marking, until the true
    error is `1 / n`. The time to compute that error is left out, and so is the time that the
    last level spends beyond it: the figures are interpolated between the last two."""
    import netgen.meshing
    import ngsolve as ng

    x, y = ng.x, ng.y
    angle = ng.atan2(-x - y, y - x) + 3 * np.pi / 4
    exact = (x * x + y * y) ** (1 / 3) * ng.sin(2 * angle / 3)
    slope = ng.CF((-ng.sin(angle / 3), ng.cos(angle / 3))) * 2 / 3 * (x * x + y * y) ** (-1 / 6)

    def first_mesh():
        rim = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
        points = np.array([*rim, (0.5, 0.5), (-0.5, 0.5), (-0.5, -0.5)], float)
        squares = np.array([(0, 1, 2, 3), (5, 0, 3, 4), (6, 7, 0, 5)])
        fans = np.dstack([squares, np.roll(squares, -1, 1), 8 + np.indices((3, 4))[0]])
        mesh = netgen.meshing.Mesh(dim=2)
        mesh.AddPoints(np.column_stack([points, 0 * points[:, 0]]))
        for dim, cells in ((2, fans.reshape(-1, 3)), (1, (np.c_[:8, 1:9] % 8))):
            mesh.AddElements(dim, mesh.AddRegion("all", dim), cells.astype(np.int32), base=0)
        return ng.Mesh(mesh)

    def work():
        start, mesh, levels = time.perf_counter(), first_mesh(), []
        while True:
            space = ng.H1(mesh, order=degree, dirichlet="all")
            space = ng.Compress(space) if "compressed" in solver else space
            fluxes = ng.HDiv(mesh, order=degree - 1)
            solution, flux, (u, v) = ng.GridFunction(space), ng.GridFunction(fluxes), space.TnT()
            condense = "condensed" in solver
            form = ng.BilinearForm(
                ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True, condense=condense
            )
            solution.Set(exact, ng.BND)
            inverse = form.Assemble().mat.Inverse(space.FreeDofs(condense), "sparsecholesky")
            solution.vec.data -= inverse * (form.mat * solution.vec).Evaluate()
            if condense:
                solution.vec.data += (form.harmonic_extension * solution.vec).Evaluate()
            flux.Set(ng.grad(solution))
            gap = ng.grad(solution) - flux
            squares = ng.Integrate(gap * gap, mesh, order=2 * degree, element_wise=True).NumPy()
            before, miss = time.perf_counter(), ng.grad(solution) - slope
            error = ng.Integrate(miss * miss, mesh, order=2 * degree + 4) ** 0.5
            levels.append((1 / error, before - start, mesh.ne))
            start += time.perf_counter() - before
            if error <= 1 / n:
                accuracy, *figures = np.log(levels).T
                seconds, cells = (np.exp(np.interp(np.log(n), accuracy, f)) for f in figures)
                return {"seconds": seconds, "cells": cells}
            ordered = np.sort(squares)[::-1]
            last = np.searchsorted(np.cumsum(ordered), 0.7**2 * squares.sum())
            mesh.ngmesh.Elements2D().NumPy()["refine"] = squares >= ordered[last] * (1 - 1e-6)
            mesh.Refine()

    return work
