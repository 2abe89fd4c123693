"""Tables that the page can sort, filter and export."""

from __future__ import annotations

import csv
import io
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.tables.files import escaped
from botorch_epal.report.figures import Spec, cell
from botorch_epal.results import tables
from botorch_epal.results.catalogue import Catalogue
from botorch_epal.results.contents import Contents
from botorch_epal.results.views import array
from botorch_epal.results.words import letters


def table(
    frame: pd.DataFrame,
    exported: pd.DataFrame | None = None,
    estimates: Mapping[Hashable, Sequence[tuple[str, str]]] | None = None,
) -> Spec:
    """The index is the first column. Some columns may be shown as `estimates`, with ranges."""
    exported, header = frame if exported is None else exported, _header(frame)
    columns = [
        (estimates or {}).get(label) or [(cell(x), "") for x in values]
        for label, values in zip(header, _columns(frame), strict=True)
    ]
    rows = list(zip(*_columns(exported), strict=True))
    return {
        "header": header,
        "rows": list(zip(*columns, strict=True)),
        "data": {
            "numbers": [[_number(x) for x in values] for values in _columns(frame)],
            "csv": [_line(row) for row in [_header(exported), *rows]],
        },
    }


def designs(contents: Contents, catalogue: Catalogue) -> Spec:
    result, values = contents.result, array(catalogue.values)
    labels, remarks = tables.quantities(result), tables.remarks(result, catalogue.X)
    if catalogue.is_shortlisted.any():
        remarks.append(("shortlisted", catalogue.is_shortlisted.tolist()))
    middles = list(zip(labels, values[:, 0].T.tolist(), strict=True))
    with_bounds = [
        (f"{label}{suffix}" if suffix else label, values[:, i, j].tolist())
        for j, label in enumerate(labels)
        for i, suffix in enumerate(("", "_lower", "_upper"))
    ]
    shown, exported = (
        tables.with_inputs(result, catalogue.X, [*own, *remarks]) for own in (middles, with_bounds)
    )
    name = frames.free_label("design", exported.columns)
    index = pd.Index(list(map(letters, range(len(values)))), name=name)
    estimates = tables.estimates(result, catalogue.values)
    for label in contents.context.names.input_names:  # such an objective is known exactly
        estimates.pop(label, None)
    return table(shown.set_axis(index), exported.set_axis(index), estimates)


def _header(frame: pd.DataFrame) -> list[Hashable]:
    return [frame.index.name or "", *frame.columns]


def _columns(frame: pd.DataFrame) -> list[list[Any]]:
    return [frame.index.tolist(), *(values.tolist() for _, values in frame.items())]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.bool_)


def _number(value: Any) -> float | None:
    return float(value) if _is_number(value) and math.isfinite(value) else None


def _line(row: Iterable[Any]) -> str:
    """Text is quoted, and none of it is a formula."""
    cells = [x if _number(x) is not None else escaped(cell(x)) for x in row]
    csv.writer(file := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC).writerow(cells)
    return file.getvalue()
