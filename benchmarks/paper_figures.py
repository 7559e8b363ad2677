"""The paper's figures 1 to 3 and S1 to S5, from the results of paper_simulations.py."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

SETTING = ["distribution", "structure", "controls", "rule"]
SCALINGS = ["m²/8", "m^1.5/2", "2m"]
STRUCTURES = ["samples", "replicates"]
STYLES = [("#d62728", "o"), ("#2ca02c", "^"), ("#1f77b4", "s")]
WORDS = {"structure": "{} increasing", "controls": "n_c = {}", "rule": "k = {}"}


def slope(runs):
    """Return the paper's slope of log q on log m, by the last two sizes, and its standard error."""
    last = runs.groupby("m")["q"].agg(["mean", "sem"]).iloc[-2:]
    width = np.log(last.index[1] / last.index[0])
    rise = np.log(last["mean"].iloc[1] / last["mean"].iloc[0])
    return rise / width, np.hypot(*(last["sem"] / last["mean"])) / width


def draw(results, path, fixed, across, down=None, lines=None):
    """Draw a grid of panels. `across`, `down` and `lines` each name a column and its values."""
    down, lines = (given or (across[0], [None]) for given in (down, lines))
    shape = len(down[1]), len(across[1])
    size = (0.8 + 3.1 * shape[1], 0.4 + 2.9 * shape[0])
    figure, axes = plt.subplots(
        *shape, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for (row, column), ax in np.ndenumerate(axes):
        panel = {down[0]: down[1][row]} if down[1][row] else {}
        panel[across[0]] = across[1][column]
        for value, (colour, marker) in zip(lines[1], STYLES, strict=False):
            setting = fixed | panel | ({lines[0]: value} if value else {})
            runs = results[(results[list(setting)] == pd.Series(setting)).all(axis=1)]
            means = runs.groupby("m")["q"].mean()
            gradient, error = slope(runs)
            x, y = np.log2(means.index), np.log2(means.to_numpy())
            name = WORDS[lines[0]].format(value) if value else "slope"
            ax.plot(
                x,
                y,
                marker,
                color=colour,
                fillstyle="none",
                label=f"{name}: {gradient:.3f} ± {error:.3f}",
            )
            ax.plot(x, y[-1] + gradient * (x - x[-1]), ":", color=colour, linewidth=1)
        ax.set_title(
            ", ".join(WORDS[key].format(value) for key, value in panel.items()), fontsize="medium"
        )
        ax.set(xlabel="log₂ m", ylabel="log₂ q" if column == 0 else None)
        ax.legend(
            fontsize="small", frameon=False, loc="lower left" if gradient < 0 else "lower right"
        )
    figure.savefig(path, dpi=90)
    plt.close(figure)


def draw_all(results, folder):
    """Write every figure and slopes.csv, and return that table."""
    rules = ("rule", ["3", "10", "max"])
    both = ("structure", STRUCTURES)
    for kind, names in {"normal": ("1", "2", "3"), "pareto": ("S2", "S3", "S4")}.items():
        first, second, third = (folder / f"figure_{name}.png" for name in names)
        samples = {"distribution": kind, "structure": "samples"}
        draw(results, first, {"distribution": kind, "controls": SCALINGS[0]}, rules, down=both)
        draw(results, second, samples, rules, lines=("controls", SCALINGS))
        draw(results, third, samples, ("controls", SCALINGS), lines=rules)
    plenty = {"distribution": "normal", "controls": SCALINGS[0]}
    draw(results, folder / "figure_S1.png", plenty, ("rule", ["1", "2"]), down=both)
    draw(results, folder / "figure_S5.png", plenty | {"structure": "prps"}, ("rule", ["3"]))
    chosen = ("rule", ["auto", "k_hat", "max"])
    draw(
        results,
        folder / "figure_rules.png",
        {"distribution": "normal"},
        ("controls", SCALINGS),
        both,
        chosen,
    )

    def summary(runs):
        last = runs[runs["m"] == runs["m"].max()]
        values = [*slope(runs), last["q"].mean(), last["k"].median(), (runs["k"] == 3).mean()]
        return pd.Series(values, ["slope", "se", "last_q", "last_k", "share_k_3"])

    table = results.groupby(SETTING)[["m", "q", "k"]].apply(summary)
    table.round(4).to_csv(folder / "slopes.csv")
    return table
