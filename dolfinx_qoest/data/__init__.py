"""Users' data, in all the forms they come in, behind one interface; and their integration."""

from .conversion import DatumLike, Piecewise, as_datum
from .datum import Datum, Masked, Sum
from .integration import Integration
from .samples import Samples
from .subdivision import Integrand

__all__ = [
    "Datum",
    "DatumLike",
    "Integrand",
    "Integration",
    "Masked",
    "Piecewise",
    "Samples",
    "Sum",
    "as_datum",
]
