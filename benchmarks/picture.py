"""Draws the README's picture from results/, which four of the benchmarks write."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import saved
from scipy.stats import gmean

OURS, THEIRS = "#1f5fbf", "0.4"


def draw(axes, title, unit, table, ours, ticks, digits=2):
    """A row for each contender, best first: a dot for each case, and their geometric mean."""
    means = table.apply(gmean).sort_values()
    for row, (name, mean) in enumerate(means.items()):
        color = OURS if name in ours else THEIRS
        cases = table[name].clip(ticks[0], ticks[-1])
        axes.plot(cases, np.full(len(cases), row), "o", color=color, alpha=0.2, markersize=4)
        axes.plot(mean, row, "D", color=color, markersize=7)
        axes.text(mean, row - 0.25, f"{mean:.{digits}f}", color=color, ha="center", weight="bold")
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
    axes.set_yticks(range(len(means)), means.index)
    for label in axes.get_yticklabels():
        label.set(**({"color": OURS, "weight": "bold"} if label.get_text() in ours else {}))
    axes.set(xlabel=unit, ylim=(len(means) - 0.5, -0.8))
    axes.set_title(title, loc="left", weight="bold")
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(left=False)


def columns(name, labels):
    return saved.load(name)[list(labels)].rename(columns=labels).dropna()


def picture():
    figure, panels = plt.subplots(2, 2, figsize=(10.5, 6.6), layout="constrained")
    figure.get_layout_engine().set(hspace=0.08, wspace=0.05)
    streams = {
        "ours": "the estimators",
        "River's best": "River, tuned",
        "VW": "Vowpal Wabbit, default",
    }
    draw(
        panels[0, 0],
        "Learn from a stream: 16 streams, labels at once",
        "loss ÷ tuned Vowpal Wabbit's",
        columns("streams", streams).assign(**{"Vowpal Wabbit, tuned": 1.0}),
        ["the estimators"],
        [0.4, 1, 2, 5, 10],
    )
    networks = {"autotune AdamW": "autotune", "AdamW 3e-3": "AdamW at 0.003"}
    networks |= {name: name for name in ("schedule-free", "prodigy", "mechanize")}
    draw(
        panels[0, 1],
        "Train a network: 10 networks",
        "validation loss ÷ tuned AdamW's",
        columns("networks", networks).assign(**{"AdamW, tuned": 1.0}),
        ["autotune"],
        [0.95, 1, 1.1, 1.2, 1.3],
        digits=3,
    )
    mixing = {"mix": "mix", "correct=True": "mix, corrected", "median": "the median"}
    mixing |= {name: f"opera's {name}" for name in ("MLpol", "BOA")}
    draw(
        panels[1, 0],
        "Mix forecasts: 9 real sets",
        "loss ÷ the simple mean's",
        columns("mixing", mixing).assign(**{"the mean": 1.0}),
        ["mix", "mix, corrected"],
        [0.3, 0.5, 0.7, 1, 1.2],
    )
    draw(
        panels[1, 1],
        "Study online algorithms: 10 experts",
        "microseconds a round",
        saved.load("rounds"),
        ["simulate", "sweep of 64 seeds"],
        [0.1, 0.3, 1, 3, 10, 30],
    )
    figure.supxlabel(
        "Further left is better. A diamond is the geometric mean of the dots; dots beyond an axis "
        "are drawn at its end. Tuned means in hindsight.",
        fontsize=9,
    )
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).parent.parent / "docs" / "images" / "results.png"
    parser.add_argument("--output", type=Path, default=default)
    picture().savefig(parser.parse_args().output, dpi=110)
