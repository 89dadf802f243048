"""The tables that the README's picture and headline figures come from, kept in results/."""

from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).with_name("results")


def save(name, rows, columns=None):
    """Writes a dict from each case to its figures, which have a column for each contender."""
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    table.to_csv(FOLDER / f"{name}.csv", index_label="case", float_format="%.4g")


def load(name):
    return pd.read_csv(FOLDER / f"{name}.csv", index_col="case")
