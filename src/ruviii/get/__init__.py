"""Values computed from a stored fit."""

from ._adjusted import adjusted

__all__ = ["adjusted"]
