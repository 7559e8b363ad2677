"""Values computed from a stored fit."""

from ._adjusted import adjusted
from ._reference import reference

__all__ = ["adjusted", "reference"]
