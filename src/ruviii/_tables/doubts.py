"""What looks wrong in a table that could be read."""

from pathlib import Path

import numpy as np
import pandas as pd

from .._messages import Argument, Cure, examples, warn
from .cells import DATE


def warn_of_names(features: pd.Index, path: Path) -> None:
    if dates := [name for name in features if len(name) < 20 and DATE.fullmatch(name)]:
        warn(
            f"{path}: the names {examples(dates)} look like genes that a spreadsheet "
            "turned into dates, as it does with MARCH1 and SEPT2.",
            Cure("Export the table again with that column as text."),
        )
    if features.has_duplicates:
        warn(
            f"{path}: the names {examples(features[features.duplicated()].unique())} "
            "occur more than once. All are kept.",
            Cure("Run `var_names_make_unique()` before you pick features by name."),
        )


def warn_of_strangers(values: np.ndarray, names: list[str], path: Path) -> None:
    """Name the columns that rank the features unlike the others, as an annotation would."""
    if len(values) < 3 or values.shape[1] < 30:
        return
    ranks = pd.DataFrame(values[:, :: values.shape[1] // 300 + 1].T).rank(pct=True)
    with np.errstate(all="ignore"):
        centred = (ranks - ranks.mean()).fillna(0).to_numpy()
        typical = np.median(centred, axis=1)
        agreement = np.nan_to_num(
            typical @ centred / (np.linalg.norm(typical) * np.linalg.norm(centred, axis=0))
        )
    if np.median(agreement) > 0.7 and (odd := agreement < 0.45 * np.median(agreement)).any():
        warn(
            f"{path}: {examples(np.array(names)[odd])} is unlike the other columns, and "
            "was read as a sample.",
            Cure(
                "If it is none, give a sheet in ",
                Argument("samples"),
                " that names only the samples.",
            ),
        )
