"""RUV-III for AnnData: remove unwanted variation with replicates and negative controls."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._messages import InputError, RuvWarning, settings

if _TYPE_CHECKING:
    from . import datasets, get, pl, pp, tl
    from ._report import report
    from ._tables import read_table

__version__ = "0.3.0"
__all__ = [
    "InputError",
    "RuvWarning",
    "datasets",
    "get",
    "pl",
    "pp",
    "read_table",
    "report",
    "settings",
    "tl",
]
_MODULE_OF_FUNCTION = {"read_table": "_tables", "report": "_report"}


def __getattr__(name: str) -> object:
    # Subpackages load on first use, so that `import ruviii` doesn't pay for matplotlib.
    if name in _MODULE_OF_FUNCTION:
        module = _import_module(f"{__name__}.{_MODULE_OF_FUNCTION[name]}")
        return getattr(module, name)
    if name in __all__:
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
