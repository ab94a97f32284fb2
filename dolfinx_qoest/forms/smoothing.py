"""The smoother for scripts that keep their own space, forms and solver."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import basix.ufl
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from ..elements.basis import Basis
from ..elements.conforming import cell_polynomials, hct_element, lagrange_with_bubbles
from ..linalg.operators import Operator, cellwise, scaling
from ..methods import Discretization, Method, Morley, method_for
from ..methods.method import check_pair
from ..problems import Problem
from ..support.errors import QoestError, check_type
from .dofs import Component, reading, scalar_elements, scalar_subspaces, space_on, zero_vector
from .fields import SmoothFunction
from .links import Link, same_space, tied_image
from .membership import check_space, chosen_components, discrete_components
from .membership import discrete_function as discrete_function
from .plate_spaces import PlateFunction, PlateSpace
from .vector_loads import load_components

AnySpace: TypeAlias = "dolfinx.fem.FunctionSpace | PlateSpace"


class Smoother:
    """The operator `E` on a space of yours, component by component. All is collective.

    `E` is linear. It maps into the conforming functions that vanish where the problem holds the
    solution, and ignores the dofs that lie there.
    """

    def __init__(self, space: AnySpace, discrete: Discretization) -> None:
        self._source, self._discrete, self._grid = space, discrete, discrete.grid
        self._links: list[tuple[AnySpace, Link]] = []
        self._targets: dict[Any, dolfinx.fem.FunctionSpace] = {}
        tests, own = discrete.tests, discrete.space
        self._element = (
            hct_element()
            if tests.basis.split
            else lagrange_with_bubbles(own.grid.dim, tests.degree)
        )
        if isinstance(space, PlateSpace) and space.family == "HCT":
            own = tests.nodal
        free = own.to_basis @ scaling(~own.fixed) @ own.from_basis
        if own.basis.split:
            self._smoothing = self._testing = self._averaging = free
        else:
            self._smoothing = discrete.smoother @ free
            self._testing = self._smoothing if discrete.smoothing else discrete.inclusion @ free
            self._averaging = tests.nodal.to_basis @ tests.mean @ cellwise(tests.nodal_dofs) @ free

    @property
    def space(self) -> dolfinx.fem.FunctionSpace:
        """The DOLFINx space that holds the smoothed functions, on a custom Basix element."""
        return self._target(self._element, self._source.value_shape)

    def matrix(self) -> PETSc.Mat:
        """Return `E`, from the dofs of your space to those of `space`. It is yours to destroy."""
        return self._whole(self._smoothing, self._discrete.tests.basis)

    def averaging(self) -> PETSc.Mat:
        """Return the same for the averaging `A`, the first step of `E = A + B (id - A)`."""
        return self._whole(self._averaging, self._discrete.tests.nodal.basis)

    def __call__(self, function: Any) -> Any:
        """Return `E function`.

        Of a test or trial function, or of parts that `ufl.split` or an index picks from any
        function, it is a UFL expression for `assemble`. Of a finite element function, it is a
        `SmoothFunction`. With Dirichlet data, use `Solution.from_function(...).smoothed()`.
        """
        check_type("The function", function, ufl.core.expr.Expr, "a UFL or a DOLFINx function")
        if not isinstance(function, dolfinx.fem.Function | PlateFunction):
            whole, chosen = chosen_components(function)
            self._check_fit(whole.ufl_function_space(), chosen)
            return self._link(whole.ufl_function_space(), chosen, function.ufl_shape) * function
        space, shape = function.function_space, function.ufl_shape
        if isinstance(space, PlateSpace) or isinstance(self._source, PlateSpace):
            self._check_fit(space, (0,))
            values = function.coefficients
        else:
            values = discrete_components(self._discrete, function)
        smoothed = np.empty((*values.shape[:-1], self._discrete.tests.basis.size))
        for index in np.ndindex(shape):
            smoothed[:, *index] = self._smoothing(values[:, *index])

        def in_forms() -> Any:
            link = self._link(space, tuple(range(math.prod(shape))), shape)
            return link * function if isinstance(space, PlateSpace) else tied_image(link, function)

        return SmoothFunction(self._grid, self._discrete.tests.basis, smoothed, in_forms)

    def transpose(self, load: Any) -> PETSc.Vec:
        """Return the vector of `<load, E v>` over the space's basis functions `v`.

        A problem stands for its load and its data on the Neumann and Robin boundary.
        """
        discrete, energy, source = self._discrete, self._discrete.energy, self._source
        ambient = isinstance(load, Problem) and bool(energy.films)
        loads = load_components(load, source.value_shape, discrete.problem)
        starts, vector = self._readings(source, range(len(loads))), zero_vector(source)
        for part, (dofs, read) in zip(loads, starts.values(), strict=True):
            moments = part.integrate(energy, discrete.tests.basis, discrete.degree).moments
            moments = self._testing.transpose(moments)
            if ambient:
                moments = moments + energy.ambient(discrete.space.basis)
            vector.setValues(dofs.indices.ravel(), read.transpose(moments).ravel(), addv=True)
        vector.assemble()
        return vector

    def _check_fit(self, space: Any, chosen: Sequence[int]) -> None:
        """Refuse components that are not like those of the smoother's own space."""
        if isinstance(space, dolfinx.fem.FunctionSpace | PlateSpace):
            self._grid.check_own(space.mesh, "The function")
            elements = scalar_elements(space.ufl_element())
            own = scalar_elements(self._source.ufl_element())[0]
            alike = isinstance(space, PlateSpace) == isinstance(self._source, PlateSpace)
            if alike and all(elements[index] == own for index in chosen):
                return
        raise QoestError(
            "The function is not from the space that E was made for. Make a smoother for its space."
        )

    def _target(self, element: Any, shape: Sequence[int]) -> dolfinx.fem.FunctionSpace:
        element = basix.ufl.blocked_element(element, tuple(shape)) if shape else element
        if element not in self._targets:
            self._targets[element] = space_on(self._grid, element)
        return self._targets[element]

    def _readings(self, space: Any, chosen: Sequence[int]) -> dict[int, Component]:
        if isinstance(space, PlateSpace):
            return {0: space.component}
        parts = scalar_subspaces(space)
        return {index: reading(self._grid, parts[index]) for index in chosen}

    def _whole(self, operator: Operator, basis: Basis) -> PETSc.Mat:
        starts = self._readings(self._source, range(math.prod(self._source.value_shape)))
        return Link(self._grid, starts, operator, basis, self.space).new_matrix()

    def _link(self, space: AnySpace, chosen: tuple[int, ...], shape: tuple[int, ...]) -> Link:
        """Return `E` on some components of a space, for forms."""
        for source, link in self._links:
            if same_space(source, space) and (link.chosen, link.target.value_shape) == (
                chosen,
                shape,
            ):
                return link
        discrete, classical = self._discrete, self._testing is not self._smoothing
        element = cell_polynomials(self._grid.dim, discrete.degree) if classical else self._element
        starts, target = self._readings(space, chosen), self._target(element, shape)
        link = Link(self._grid, starts, self._testing, discrete.tests.basis, target)
        self._links.append((space, link))
        return link


def smoother(
    V: AnySpace, problem: Problem | None = None, *, method: Method | None = None
) -> Smoother:
    """Return the smoother of a space that you made. Collective.

    Args:
        V: A Crouzeix-Raviart, discontinuous Lagrange or continuous Lagrange space, of scalars or
            vectors, also as a part of a mixed space; or a space from `functionspace`.
        problem: Gives boundary conditions, coefficient and tags. By default all of the boundary
            is held at zero. `Poisson(mesh, 0, neumann=0)` holds none of it.
        method: By default the one that fits `V`. Without a `problem`, scalar continuous quadratics
            on triangles stand for the C0 interior penalty method; pass `Lagrange(2)` otherwise.
    """
    own = isinstance(V, PlateSpace)
    if not own:
        check_type("V", V, dolfinx.fem.FunctionSpace, "a dolfinx.fem.FunctionSpace")
    method = method or (Morley() if own else method_for(V, problem))
    check_type("The method", method, Method, "an instance such as CrouzeixRaviart() or Morley()")
    if problem is None:
        problem = method.solves(V.mesh, 0.0)  # type: ignore[call-arg]
    check_pair(problem, method)
    problem.grid.check_own(V.mesh, "V")
    check_space(V, method)
    return Smoother(V, method.discretize(problem))


def assemble_load(V: AnySpace, load: Any, *, method: Method | None = None) -> PETSc.Vec:
    """Return the quasi-optimal right-hand side for your own matrix and solver. Collective.

    The vector's owned entries are complete and its ghost entries are 0, so lifting and a reverse
    scatter may follow as usual. It is yours to destroy.

    Args:
        V: As for `smoother`.
        load: A load, with vector densities if `V` has vectors. Or a problem, whose load, boundary
            parts, and Neumann and Robin data are then used.
        method: As for `smoother`.
    """
    return smoother(V, load if isinstance(load, Problem) else None, method=method).transpose(load)
