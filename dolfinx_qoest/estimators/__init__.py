"""Error estimators: nonconformity, residual and oscillation, each in its variants."""

from .estimate import Estimate, estimate
from .estimator import Estimator
from .projection import Projection, project

__all__ = ["Estimate", "Estimator", "Projection", "estimate", "project"]
