"""Point forces on plates."""

import numpy as np
import numpy.typing as npt

from ..cutting.locating import locate
from ..mesh.shapes import as_floats, as_points, check_same_everywhere
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.errors import QoestError
from .load import Load
from .terms import PointTerm, Terms


class PointLoad(Load):
    """`v -> sum of magnitude * v(point)`, on a plate. The points may lie anywhere on it.

    Args:
        points: One point, or one in each row, the same on all ranks.
        magnitudes: One force for all points, or one for each.
        clip: Drop the forces outside the plate, rather than refuse them.

    Examples:
        >>> columns = PointLoad([(0.25, 0.5), (0.75, 0.5)], [2.0, 3.0])
    """

    def __init__(
        self, points: npt.ArrayLike, magnitudes: npt.ArrayLike = 1.0, *, clip: bool = False
    ) -> None:
        self._points = as_points("A PointLoad's points", points)
        forces = as_floats("A PointLoad's magnitudes", magnitudes)
        if forces.shape not in ((), (1,), (len(self._points),)):
            raise QoestError(
                f"A PointLoad has {len(self._points)} points but magnitudes of the shape "
                f"{forces.shape}. Give one number, or one for each point."
            )
        self._forces = np.broadcast_to(forces, len(self._points))
        self._remedy = None if clip else "Move the force inside, or pass clip=True to drop it."

    def check(self, domain: Domain, order: int) -> None:
        if order < 2:
            raise QoestError(
                "A PointLoad is not in H^-1: the solution of Poisson's problem would have infinite "
                "energy. Spread it over a small circle or disc, or use it on a Plate."
            )
        check_same_everywhere(domain.grid.comm, "A PointLoad's magnitudes", self._forces)

    def transfer(self, transfer: Transfer) -> Load:
        return self

    def terms(self, domain: Domain) -> Terms:
        pieces = locate(domain.grid, self._points, self._remedy)
        return Terms(points=[PointTerm(pieces, self._forces[pieces.sources])])
