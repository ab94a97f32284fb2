"""Bad input ends in one clear error, on all ranks."""

import dolfinx
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from support import COMM, CR, LEFT, MORLEY, box, half_tags, mesh_from, plane, rough_load, side_tags

import dolfinx_qoest as qo

pytestmark = pytest.mark.mpi


def solved(load=1.0, method=CR, dim=2, options=None, **keywords):
    mesh = box(dim)
    tags = {"cell_tags": half_tags(mesh), "facet_tags": side_tags(mesh, {9: plane(0, 0.5)})}
    return qo.solve(method.solves(mesh, load, **tags, **keywords), method, petsc_options=options)


def square(**options):
    return dolfinx.mesh.create_unit_square(COMM, 2, 2, **options)


def fails_in_one_corner(x):
    if np.any(x[0] + x[1] < 0.1):
        raise ZeroDivisionError("the user's own words")
    return x[0]


def solve_after_moving():
    problem = qo.Poisson(box(2), 1)
    problem.mesh.geometry.x[:] *= 2
    qo.solve(problem, CR)


def form_with_two_sets_of_tags():
    mesh = box(2)
    first, second = (ufl.Measure("dx", mesh, subdomain_data=half_tags(mesh)) for _ in range(2))
    qo.Poisson(mesh, qo.FormLoad(lambda v: v * first(1) + v * second(2)))


REFUSALS = {
    "quadrilateral.*triangles": lambda: qo.Poisson(
        square(cell_type=dolfinx.mesh.CellType.quadrilateral), 1
    ),
    "degenerate.*Repair": lambda: qo.Poisson(
        mesh_from([(0, 0), (1, 0), (2, 0), (0, 1)], [(0, 1, 2), (0, 1, 3)]), 1
    ),
    "3 coordinates.*gdim=2": lambda: qo.Poisson(mesh_from(np.eye(3), [(0, 1, 2)]), 1),
    "single precision": lambda: qo.Poisson(square(dtype=np.float32), 1),
    "has moved": solve_after_moving,
    "NaN or infinite at": lambda: solved(lambda x: np.where(x[0] + x[1] < 0.1, np.nan, 1)),
    "remove the NaN": lambda: solved(np.nan),
    "complex": lambda: solved(lambda x: 1j * x[0]),
    "ZeroDivisionError: the user's own words": lambda: solved(fails_in_one_corner),
    "the user's own words": lambda: solved(dirichlet=fails_in_one_corner),
    "user's own": lambda: solved().energy_error(fails_in_one_corner),
    "must return numbers of the shape": lambda: solved(lambda x: x),
    "is no datum": lambda: solved("x + 1"),
    "True is no datum": lambda: solved(dirichlet=True),
    "Loads add with": lambda: solved([qo.VolumeLoad(1), qo.VolumeLoad(2)]),
    "ufl.conditional": lambda: solved(ufl.SpatialCoordinate(square())[0] < 0.5),
    "Put a single one in a list": lambda: qo.Piecewise(1, [(0.3, 0), (0.3, 1)]),
    "not the bare deflection": lambda: solved(
        method=MORLEY, clamped=ufl.SpatialCoordinate(square())[0]
    ),
    "one FormLoad for each": form_with_two_sets_of_tags,
    "is -1 at \\[0.(3|2999)": lambda: solved(
        diffusion=qo.Piecewise(
            lambda x: 1 - 2 * (abs(x[0] - 0.3) < 1e-5),
            [[(x, 0), (x, 1)] for x in (0.29999, 0.30001)],
        )
    ),
    "shape \\(2,\\) is needed": lambda: solved(qo.FluxLoad(1.0)),
    "PointLoad is not in H\\^-1": lambda: solved(qo.PointLoad((0.5, 0.5))),
    "MomentLoad is not in H\\^-1": lambda: solved(qo.MomentLoad(np.eye(2))),
    "LineLoad in 3D is not in H\\^-1": lambda: solved(qo.LineLoad([(0, 0, 0), (1, 1, 1)]), dim=3),
    "integral is not in H\\^-1": lambda: solved(qo.FormLoad(lambda v: v.dx(0) * ufl.ds)),
    "leaves the domain.*clip=True": lambda: solved(qo.LineLoad([(0.5, 0.5), (1.01, 0.5)])),
    "outside the domain.*clip=True": lambda: solved(qo.PointLoad((1.001, 0.5)), MORLEY),
    "outside the domain.*Evaluate": lambda: solved().evaluate([(0.5, -1e-6)]),
    "two different points": lambda: qo.LineLoad([(0.5, 0.5)]),
    "tag 8 is unknown.*\\[1, 2, 3, 4, 9\\]": lambda: solved(qo.FacetLoad({8: 1.0})),
    "tag 3 is unknown": lambda: solved({3: 1.0}),
    "no facet_tags": lambda: qo.Poisson(box(2), 1, dirichlet={1: 0}),
    "inner facets": lambda: solved(neumann={9: 0}),
    "Both dirichlet and neumann": lambda: solved(dirichlet={1: 0}, neumann={1: 0}),
    "does not balance.* sums to 1 ": lambda: solved(neumann=0.0),
    "can tilt": lambda: solved(method=MORLEY, simply_supported=[LEFT]),
    "both clamped and": lambda: solved(method=MORLEY, simply_supported=True, clamped=True),
    "not symmetric": lambda: solved(diffusion=[[1, 0.5], [0, 1]]),
    "definite, but has the eigenvalue -1": lambda: solved(diffusion=[[1, 2], [2, 1]]),
    "reaction must be 0 or positive": lambda: solved(reaction=lambda x: x[0] - 0.1),
    "robin takes a pair": lambda: solved(robin={LEFT: 1.0}),
    "Both neumann and robin": lambda: solved(neumann=0, robin=(1, 0)),
    "Put each column under": lambda: solved(method=MORLEY, columns=[(0, 0), (1, 0), (0, 1.1)]),
    "not on one line": lambda: solved(method=MORLEY, columns=[(0, 0), (0.3, 0.3), (1, 1)]),
    "must be positive": lambda: solved(diffusion={1: 1.0}),
    "poisson_ratio": lambda: solved(method=MORLEY, poisson_ratio=0.6),
    "Plate needs a 2D mesh": lambda: solved(method=MORLEY, dim=3),
    "does not solve a Poisson": lambda: qo.solve(qo.Poisson(box(2), 1), MORLEY),
    "an instance such as": lambda: qo.solve(qo.Poisson(box(2), 1), qo.CrouzeixRaviart),
    "from 1 to 10, not 100": lambda: qo.InteriorPenalty(100),
    "from 1 to 6, not 7": lambda: solved(method=qo.Lagrange(7), dim=3),
    "penalty must be": lambda: qo.C0InteriorPenalty(-1),
    "DIVERGED.*direct solver": lambda: solved(options={"pc_type": "none", "ksp_max_it": 2}),
    "claims success": lambda: solved(options={"ksp_type": "preonly", "pc_type": "jacobi"}),
    "Check petsc_options": lambda: solved(options={"pc_type": "no such thing"}),
    "overflow": lambda: solved(1e200),
    "Choose from 'none', 'enriched'": lambda: qo.estimate(
        solved(method=MORLEY), qo.Estimator("local")
    ),
    "Choose from 'surrogate'": lambda: qo.Estimator(oscillation="exact"),
    "not in L\\^2": lambda: qo.estimate(solved(rough_load(2)), qo.Estimator("classical")),
    "three numbers": lambda: qo.Estimator(weights=(1, 1)),
    "tol must be": lambda: qo.adapt(qo.Poisson(box(2), 1), CR, tol=-1),
    "theta must be": lambda: qo.adapt(qo.Poisson(box(2), 1), CR, theta=1.5),
    "the limit is 16,777,216": lambda: qo.adapt(qo.Poisson(box(2), 1), CR, max_cells=10**12),
    "local cell indices": lambda: qo.refine(qo.Poisson(box(2), 1), [99] * (COMM.rank == 0)),
    "has no bending_moments": lambda: solved().bending_moments(),
    "must end in .pvd": lambda: solved().write("solution.txt"),
}


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises(qo.QoestError, match=message):
        REFUSALS[message]()
    assert COMM.allreduce(1) == COMM.size


def test_complex_petsc_is_refused(monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(qo.QoestError, match="complex128"):
        qo.Poisson(box(2), 1)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_what_only_several_ranks_can_get_wrong():
    with pytest.raises(qo.QoestError, match="same on all ranks"):
        solved(qo.LineLoad([(0, 0), (1, 0.1 * COMM.rank)]))
    with pytest.raises(qo.QoestError, match="same on all ranks"):
        solved(1.0 + COMM.rank)
    with pytest.raises(qo.QoestError, match="needs ghost cells"):
        qo.Poisson(box(2, ghosts=False), qo.FormLoad(lambda v: ufl.avg(v) * ufl.dS))
