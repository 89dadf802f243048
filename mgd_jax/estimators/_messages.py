"""The estimators' warnings. Each text is always the same, so that Python shows it once."""

from mgd_jax.estimators._columns import Columns

LATE_FIT = (
    "partial_fit got rows that predict had seen many rows before. The model then weighs its "
    "experts by what they say of each row now, and not by what they said then, which can make its "
    "predictions far worse than the mean's. Call serve(X, ids) in place of predict, and "
    "observe(ids, y) when the labels come."
)
STALLED = (
    "Labels of a backtest still wait for later times, which serve does not tell. Call flush() to "
    "learn them now."
)


def given_up(most: int) -> str:
    """That more than so many rows have waited."""
    return (
        f"More than max_waiting={most} rows waited for their labels, so the oldest have been given "
        "up and will teach nothing. Raise max_waiting. To free a row whose label will never come, "
        "observe it with None."
    )


def restarted(number: int, columns: Columns) -> str:
    """That a scaler has restarted. The numbers of a row count from 1, and the target is last."""
    if number > columns.places:
        return (
            "Several values of y lay far from the earlier ones, or y has calmed down after its "
            "first few. The model takes that for real, and has reset y's center or scale. If those "
            "values are errors, or a code for no label, pass NaN in their place."
        )
    column = number - 1 if columns.numeric is None else columns.numeric[number - 1]
    return (
        f"Many values in the column {columns.label(column)!r} of X lay far outside its earlier "
        "range, so its slope is learned anew. If they are errors, or a code for no value, pass NaN "
        "in their place."
    )
