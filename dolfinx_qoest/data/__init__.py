"""Users' data, in all the forms they come in, behind one interface."""

from .conversion import DatumLike, Piecewise, as_datum
from .datum import Datum, Sum

__all__ = ["Datum", "DatumLike", "Piecewise", "Sum", "as_datum"]
