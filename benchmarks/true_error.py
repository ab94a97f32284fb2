"""The energy error by an integration that shares nothing with the library's.

Triangles are quartered down to a length scale that the problem states, and those at a singular
place get a double exponential rule. The exact gradient is a complex-step derivative.
"""

from types import SimpleNamespace

import basix
import dolfinx
import numpy as np

QUARTERS = np.array([*[(np.eye(3) + np.eye(3)[k]) / 2 for k in range(3)], (1 - np.eye(3)) / 2])
STEP = 1e-100


def _atan2(y, x):
    turn = (x.real * y.imag - y.real * x.imag) / (x.real**2 + y.real**2)
    return np.arctan2(y.real, x.real) + 1j * turn


# UFL's names, for complex arrays.
COMPLEX = SimpleNamespace(
    **{name: getattr(np, name) for name in ("sin", "cos", "exp", "sqrt")},
    atan=lambda z: np.arctan(z.real) + 1j * z.imag / (1 + z.real**2),
    atan2=_atan2,
    gt=lambda a, b: np.real(a) > np.real(b),
    conditional=np.where,
)


def _gauss_rule():
    points, weights = basix.make_quadrature(basix.CellType.triangle, 12)
    return np.column_stack([1 - points.sum(axis=1), points]), 2 * weights


def _double_exponential_rule():
    """Takahasi and Mori's rule in both directions of a collapsed square."""
    steps = np.linspace(-3.6, 3.6, 37)
    t = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    rest = t[::-1]
    weights = 0.2 * np.pi * np.cosh(steps) * t * rest
    points = np.stack([np.outer(rest, t**0), np.outer(t, rest), np.outer(t, t)], axis=2)
    return points.reshape(-1, 3), 2 * np.outer(weights * t, weights).ravel()


def _pieces(corners, scale):
    """Yield cells, and barycentric corners of their parts that are no wider than the scale."""
    cells, parts = np.arange(len(corners)), np.tile(np.eye(3), (len(corners), 1, 1))
    while len(cells):
        points = parts @ corners[cells]
        widths = np.linalg.norm(points - np.roll(points, 1, axis=1), axis=2).max(axis=1)
        fine = widths <= scale(*points.mean(axis=1).T)
        yield cells[fine], parts[fine]
        cells, parts = np.repeat(cells[~fine], 4), (QUARTERS @ parts[~fine, None]).reshape(-1, 3, 3)


def true_error(solution, case):
    """Return the error in the method's norm, on one rank."""
    mesh, degree = solution.problem.mesh, solution.method.degree
    space = dolfinx.fem.functionspace(mesh, ("DG", degree))
    discrete = dolfinx.fem.Function(space)
    discrete.interpolate(solution.u)
    dofs = discrete.x.array[space.dofmap.list]
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :2]
    jacobians = corners[:, 1:] - corners[:, :1]
    total = solution.discrete.squared_penalties(solution.homogeneous).sum()
    rules = _gauss_rule(), _double_exponential_rule()
    for all_cells, all_parts in _pieces(corners, case.scale):
        singular = case.singular(*(all_parts @ corners[all_cells]).T).any(axis=0)
        for (points, weights), rows in zip(rules, (~singular, singular), strict=True):
            for some in np.array_split(
                np.flatnonzero(rows), 1 + rows.sum() * len(weights) // 10**5
            ):
                if not len(some):
                    continue
                cells, parts = all_cells[some], all_parts[some]
                inside = points @ parts
                x, y = np.moveaxis(inside @ corners[cells], 2, 0) + 0j
                table = space.element.basix_element.tabulate(1, inside.reshape(-1, 3)[:, 1:].copy())
                slopes = np.einsum("acqn,cn->cqa", table[1:].reshape(2, *x.shape, -1), dofs[cells])
                slopes = slopes @ np.linalg.inv(jacobians[cells]).swapaxes(1, 2)
                with np.errstate(all="ignore"):
                    shifted = case.u(COMPLEX, x + 1j * STEP, y), case.u(COMPLEX, x, y + 1j * STEP)
                squares = ((np.stack(shifted, axis=2).imag / STEP - slopes) ** 2).sum(axis=2)
                areas = np.abs(np.linalg.det(parts) * np.linalg.det(jacobians[cells])) / 2
                squares *= case.diffusion(x.real, y.real)
                if case.reaction is not None:
                    values = np.einsum("cqn,cn->cq", table[0].reshape(*x.shape, -1), dofs[cells])
                    squares += case.reaction(np, x.real, y.real) * (shifted[0].real - values) ** 2
                total += areas @ squares @ weights
    return np.sqrt(total)
