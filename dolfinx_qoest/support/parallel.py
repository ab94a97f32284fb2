"""Communication between ranks. Everything here is collective and creates no communicator."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from .arrays import Array, flatten
from .errors import QoestError


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Turn an exception on any rank into a `QoestError` on all. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first < comm.size:
        kind = "" if isinstance(failure, QoestError) else f"{type(failure).__name__}: "
        raise QoestError(comm.bcast(f"{kind}{failure}", root=first)) from failure


def anywhere(comm: MPI.Comm, flags: Array | bool) -> bool:
    """Tell whether any flag is set on any rank."""
    return bool(comm.allreduce(bool(np.any(flags)), MPI.LOR))


def total(comm: MPI.Comm, values: Array) -> float:
    """Sum all entries on all ranks."""
    return float(comm.allreduce(float(np.sum(values))))


def combined(comm: MPI.Comm, values: Array, operation: MPI.Op = MPI.SUM) -> Array:
    """Reduce equally shaped arrays entry by entry."""
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def offsets(comm: MPI.Comm, count: int) -> Array:
    """Return where each rank's `count` items start in a global numbering, and their total."""
    return np.cumsum([0, *comm.allgather(int(count))])


class Route:
    """Delivers row `i` of any array to rank `destinations[i]`, and carries replies back."""

    def __init__(self, comm: MPI.Comm, destinations: Array) -> None:
        self._comm = comm
        self._order: Array | slice = slice(None)
        self._sent = np.array([len(destinations)])
        if comm.size > 1:
            self._order = np.argsort(destinations, kind="stable")
            self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: Array) -> Array:
        """Return the rows that arrive here, ordered by sender."""
        return self._swap(rows[self._order], self._sent, self._received)

    def reply(self, rows: Array) -> Array:
        """Answer each row that arrived; return the answers in the order of the destinations."""
        answers = self._swap(rows, self._received, self._sent)
        if self._comm.size == 1:
            return answers
        ordered = np.empty_like(answers)
        ordered[self._order] = answers
        return ordered

    def _swap(self, rows: Array, sent: Array, received: Array) -> Array:
        if self._comm.size == 1:
            return rows
        width = flatten(rows).shape[1]
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), sent * width], [arrived, received * width]
        )
        return arrived


class Fetch:
    """Reads fixed rows of distributed arrays that have `count` rows on this rank."""

    def __init__(self, comm: MPI.Comm, count: int, global_rows: Array) -> None:
        starts = offsets(comm, count)
        if comm.size == 1:
            self.route, self.served = Route(comm, global_rows), global_rows.astype(np.intp)
            return
        owners = np.searchsorted(starts, global_rows, side="right") - 1
        self.route = Route(comm, owners)
        self.served = self.route.send(global_rows - starts[owners])

    def __call__(self, rows: Array) -> Array:
        return self.route.reply(rows.take(self.served, axis=0))


class Halo:
    """Keeps arrays consistent that have a row for each owned index, then for each ghost."""

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: Array) -> None:
        self.owned, self.size = owned, owned + len(ghosts)
        self._fetch = Fetch(comm, owned, ghosts)

    @classmethod
    def of(cls, comm: MPI.Comm, index_map: IndexMap) -> "Halo":
        return cls(comm, index_map.size_local, index_map.ghosts)

    def forward(self, rows: Array) -> Array:
        """Copy the owners' rows to the ghosts, in place."""
        rows[self.owned :] = self._fetch(rows)
        return rows

    def combine(self, rows: Array, operation: np.ufunc = np.add) -> Array:
        """Reduce each row over all the ranks that hold it, in place."""
        operation.at(rows, self._fetch.served, self._fetch.route.send(rows[self.owned :]))
        return self.forward(rows)
