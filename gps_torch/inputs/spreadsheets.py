"""Recognise a table of parameters that was read from a CSV file in the wrong way."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

_RUN_NUMBER = re.compile(
    r"Unnamed: \d+|#|id|idx|index|no\.?|nr\.?|row"
    r"|(run|member|sample|case|trial|reali[sz]ation|sim|simulation|experiment)"
    r"[ _.-]?(#|id|no\.?|nr\.?|num|number)?",
    re.IGNORECASE,
)
_DECIMAL_COMMA = re.compile(r"[+-]?[\d.]*,\d+(e[+-]?\d+)?", re.IGNORECASE)

FEWEST_COUNTED = 5
"""A real parameter often takes fewer consecutive whole values than this, as 1, 2, 3 in a small study."""


def check_table(columns: Mapping[str, Any], name: str, defines_parameters: bool) -> None:
    """Refuse the columns of a pandas frame if they show that its file was misread, and say how to read it.

    Args:
        columns: The columns that are about to be used, by name.
        name: What messages call the frame.
        defines_parameters: Whether every column would become a parameter, as in a model's training points.
    """
    if defines_parameters:
        _check_header(list(columns), name)
    missing = np.column_stack([column.isna() for column in columns.values()])
    for (key, column), empty in zip(columns.items(), missing.T, strict=True):
        if empty.all() and len(column):
            raise ValueError(
                f"Column {key!r} of {name} is empty (NaN), but all values must be finite. Drop it with "
                ".dropna(axis=1, how='all'). If each row of the file ends in a separator that the header "
                "lacks, read it with index_col=False."
            )
        if column.dtype.kind in "OUT":
            _check_text(column.dropna().tolist(), key, name)
    if missing.any():
        row, position = np.argwhere(missing)[0]
        if missing[row].all():
            where, fix = f"Row {row}", "Drop empty rows with .dropna(how='all')"
        else:
            where, fix = f"Row {row} of column {list(columns)[position]!r}", "Fill it in, or drop that run"
        raise ValueError(
            f"{where} of {name}, counting from 0, holds NaN or a missing value; "
            f"all values must be finite. {fix}."
        )
    if defines_parameters and len(columns) > 1:
        for key, column in columns.items():
            _check_run_numbers(np.asarray(column), key, name)


def _number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _check_header(keys: list[str], name: str) -> None:
    # With decimal commas such a frame can hold valid numbers: the digits after each row's last comma.
    if len(keys) == 1 and (separator := re.search(r"[;\t]", keys[0])):
        raise ValueError(
            f"{name} has the single column {keys[0]!r}, so its file has another separator than the comma. "
            f"Read it with sep={separator[0]!r}, and with decimal=',' if it has decimal commas."
        )
    if all(_number(key) is not None for key in keys) and any("." in key for key in keys):
        raise ValueError(
            f"The columns of {name} are named {keys}, so its file has no header, and the first run was "
            "taken for one. Read it with names=[...], or with header=None."
        )


def _check_text(cells: list[Any], key: str, name: str) -> None:
    texts = [cell for cell in cells if isinstance(cell, str) and _number(cell) is None]
    if not texts:
        return
    if _DECIMAL_COMMA.fullmatch(texts[0].strip()):
        fix = "Read the file with decimal=',' if that is a decimal comma, or else with thousands=','."
    elif len(texts) < len(cells) and cells[: len(texts)] == texts:
        fix = (
            "If the file has a title above its header, or units under it, leave those out with skiprows=. "
            "Otherwise correct that cell."
        )
    elif len(texts) < len(cells):
        fix = "Correct that cell, or drop its row."
    else:
        fix = (
            f"If the column names the runs, use .set_index({key!r}), and if it is a remark, drop it. "
            "Otherwise check sep= and skiprows= in read_csv, and remove any units from the cells."
        )
    raise ValueError(f"Column {key!r} of {name} must hold numbers, but has the text {texts[0]!r}. {fix}")


def _check_run_numbers(values: np.ndarray, key: str, name: str) -> None:
    """Refuse run numbers that are named as such. Under any other name they may be a parameter."""
    if values.dtype.kind not in "iuf" or len(values) < 2 or (values != values.round()).any():
        return
    fix = f"Make it the index with .set_index({key!r}), or with index_col= in read_csv."
    if _RUN_NUMBER.fullmatch(key.strip()) and len(np.unique(values)) == len(values):
        raise ValueError(
            f"Column {key!r} of {name} numbers the runs, but every column counts as a parameter. {fix} "
            "If it is a parameter, rename it."
        )
    steps = np.diff(values.astype(float))
    if len(values) >= FEWEST_COUNTED and (steps > 0).all() and np.median(steps) == 1:
        warnings.warn(
            f"Column {key!r} of {name} counts up like a run number, but is taken as a parameter. {fix} "
            "If it is a parameter, pass the columns as a dict, with dict(frame).",
            stacklevel=4,
        )
