"""Checks, on import, that a DOLFINx is there that the library supports."""

SUPPORTED = "0.11"
REMEDY = (
    f"dolfinx-qoest needs DOLFINx {SUPPORTED} with petsc4py. Get it with "
    f"`conda install -c conda-forge fenics-dolfinx={SUPPORTED}`, from the Docker image "
    f"dolfinx/dolfinx:v{SUPPORTED}.0, or, on Linux x86_64 with Python 3.12 or later, by installing "
    "this package with its extra: `pip install '.[dolfinx]'`."
)

try:
    from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it loaded first)

    # isort: split
    import dolfinx
    import petsc4py  # noqa: F401
except ImportError as error:
    raise ImportError(f"{error}. {REMEDY}") from error

if dolfinx.__version__.split(".")[:2] != SUPPORTED.split("."):
    raise ImportError(f"DOLFINx {dolfinx.__version__} is not supported. {REMEDY}")
