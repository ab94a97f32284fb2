"""Point forces on plates, and small sources."""

import numpy as np
import numpy.typing as npt

from ..cutting.bodies import Balls
from ..cutting.locating import locate
from ..data import as_datum
from ..mesh.shapes import as_floats, as_points, check_same_everywhere, in_dimension
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.errors import QoestError
from .bodies import as_radius, check_radius, spread
from .load import Load
from .terms import PointTerm, Terms


class PointLoad(Load):
    """`v -> sum of magnitude * v(point)`. The points may lie anywhere in the domain.

    Args:
        points: One point, or one in each row, the same on all ranks.
        magnitudes: One force or source for all points, or one for each.
        radius: Spread each evenly over a disc or ball, or over what the domain holds of that. As a
            goal, the load is then the mean there. Poisson's problem needs a radius.
        clip: Drop the points outside the domain, rather than refuse them.

    Examples:
        >>> machines = PointLoad([(0.25, 0.5), (0.75, 0.5)], [2.0, 3.0])
        >>> well = PointLoad((0.3, 0.6), -1.0, radius=1e-4)
    """

    def __init__(
        self,
        points: npt.ArrayLike,
        magnitudes: npt.ArrayLike = 1.0,
        *,
        radius: float | None = None,
        clip: bool = False,
    ) -> None:
        self._radius = as_radius(radius)
        self._points = as_points("A PointLoad's points", points)
        forces = as_floats("A PointLoad's magnitudes", magnitudes)
        if forces.shape not in ((), (1,), (len(self._points),)):
            raise QoestError(
                f"A PointLoad has {len(self._points)} points but magnitudes of the shape "
                f"{forces.shape}. Give one number, or one for each point."
            )
        self._forces = np.broadcast_to(forces, len(self._points))
        self._remedy = None if clip else "Move the point inside, or pass clip=True to drop it."

    def check(self, domain: Domain, order: int) -> None:
        if self._radius is not None:
            check_radius(domain.grid, self._radius)
        elif 2 * order <= domain.grid.dim:
            raise QoestError(
                "A PointLoad is not in H^-1: the solution of Poisson's problem would have infinite "
                "energy. Give it a radius=..., which spreads it over a small disc or ball."
            )
        check_same_everywhere(domain.grid.comm, "A PointLoad's magnitudes", self._forces)

    def transfer(self, transfer: Transfer) -> Load:
        return self

    def terms(self, domain: Domain) -> Terms:
        if self._radius is not None:
            balls = Balls(domain.grid, in_dimension(self._points, domain.grid.dim), self._radius)
            return Terms(bodies=[spread(domain, balls, as_datum(1), self._forces, self._remedy)])
        pieces = locate(domain.grid, self._points, self._remedy)
        return Terms(points=[PointTerm(pieces, self._forces[pieces.sources])])
