"""Keep a fit's warnings in its entry, so that a later report can weigh them."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

import numpy as np
from anndata import AnnData

from ..._messages import overheard

P = ParamSpec("P")


def keeps_warnings(fit: Callable[P, AnnData | None]) -> Callable[P, AnnData | None]:
    """Decorate a public function that stores a fit, under its `key_added` or else its `key`."""
    signature = inspect.signature(fit)

    @wraps(fit)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> AnnData | None:
        with overheard() as texts:
            copied = fit(*arguments, **options)
        call = signature.bind(*arguments, **options)
        call.apply_defaults()
        adata = call.arguments["adata"] if copied is None else copied
        key = call.arguments.get("key_added") or call.arguments["key"]
        # A recipe's step has stored its own, which the recipe may have reworded or held back.
        entry = {name: value for name, value in adata.uns[key].items() if name != "warnings"}
        if texts:
            entry["warnings"] = np.array(list(dict.fromkeys(texts)), object)
        adata.uns[key] = entry
        return copied

    return wrapper
