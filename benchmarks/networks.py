"""Scores autotune on networks, beside the tuning-free optimizers that optax ships.

A score is the final validation loss ÷ that of AdamW at its best rate, both as means over seeds.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import saved
from measure import versions
from network_runs import measure_all
from network_tasks import CHAINS, DEVELOPMENT, HABITS, HELD_OUT, LARGEST, Folders
from training_kinds import KINDS

TEN = DEVELOPMENT + HELD_OUT
MAIN = ["autotune AdamW", "mechanize", "prodigy"]
RECIPES = ["autotune AdamW", "Muon", "autotune Muon", "autotune AdamW Muon"]
LION = ["Lion", "autotune Lion", "autotune Lion one rate"]


class Table(NamedTuple):
    """Workloads in named groups, each of which gets a geometric mean, and their contenders."""

    groups: dict
    contenders: list
    seeds: int = 3
    noisy: bool = False

    @property
    def workloads(self):
        return [workload for group in self.groups.values() for workload in group]

    @property
    def runs(self):
        names = ["AdamW", *(name for name in self.contenders if name != "AdamW 3e-3")]
        return [(workload, name, self.seeds) for workload in self.workloads for name in names]


HALVES = {"development": DEVELOPMENT, "held out": HELD_OUT}
TABLES = {
    "networks": Table(HALVES, [*MAIN, "schedule-free", "AdamW 3e-3"]),
    "largest": Table({"": [LARGEST]}, MAIN, seeds=1),
    "habits": Table({"": HABITS}, MAIN),
    "chains": Table({"": CHAINS}, MAIN),
    "kinds": Table({"": KINDS}, MAIN, seeds=16, noisy=True),
    "recipes": Table(HALVES, RECIPES, seeds=1),
    "lion": Table({"": [DEVELOPMENT[0], DEVELOPMENT[2]]}, LION, seeds=1),
}


def row(*cells):
    print("| " + " | ".join(c if isinstance(c, str) else f"{c:.3f}" for c in cells) + " |")


def header(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def losses(results, table, workload):
    """Tuned AdamW's result, and a row of each contender's losses."""
    tuned = results[workload, "AdamW", table.seeds]
    rows = [
        tuned["untuned"] if name == "AdamW 3e-3" else results[workload, name, table.seeds]["losses"]
        for name in table.contenders
    ]
    return tuned, np.nan_to_num(rows, nan=np.inf)


def report(results, title, table):
    """In a noisy table, each score is followed by the worst seed ÷ tuned AdamW's median."""
    header(title, "best rate", "its loss", *table.contenders)
    scores = {}
    for group, workloads in table.groups.items():
        for workload in workloads:
            tuned, rows = losses(results, table, workload)
            cells = scores[workload] = rows.mean(axis=1) / np.mean(tuned["losses"])
            if table.noisy:
                worst = rows.max(axis=1) / np.median(tuned["losses"])
                cells = map("{:.2f}; {:.1f}".format, cells, worst)
            row(workload.name, f"{tuned['rate']:.2g}", f"{np.mean(tuned['losses']):.3g}", *cells)
        if group:
            logs = np.log([scores[workload] for workload in workloads])
            row(f"**{group}: geometric mean**", "", "", *np.exp(logs.mean(axis=0)))
    if len(table.groups) > 1:
        everything = np.array(list(scores.values()))
        row("**both: geometric mean**", "", "", *np.exp(np.log(everything).mean(axis=0)))
        row("**worst**", "", "", *everything.max(axis=0))
    if title == "networks":
        saved.save(title, {each.name: row for each, row in scores.items()}, table.contenders)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="the folder of Fashion-MNIST's four .gz files")
    parser.add_argument("text", type=Path, help="the folder of the fortunes package's texts")
    parser.add_argument("--cache", type=Path, default=Path("build/networks"))
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)

    folders = Folders(options.images, options.text, options.cache)
    print(versions())
    for title, table in TABLES.items():
        if title in options.only:
            report(measure_all(table.runs, folders, options.processes), title, table)


if __name__ == "__main__":
    main()
