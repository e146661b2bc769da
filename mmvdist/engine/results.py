"""The problems' statuses as a result's small variables, and as warnings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mmvdist.engine.job import ProblemStatus
from mmvdist.errors import ConvergenceWarning, InputWarning, RunWarning
from mmvdist.io.store.labels import with_multi_indexes
from mmvdist.problem.batch import Batch, Labels
from mmvdist.reliability import DOUBTS

MOST_DOUBTS = 3  # that a problem states: each of its groups may have some
HISTORY = ("objective", "change", "residual", "seconds")
ALL_ZERO = "the data are all zero, so the result is empty"


def tabulate(statuses: Mapping[int, ProblemStatus], labels: Labels) -> xr.Dataset:
    """The history by round, NaN after a problem's last; the verdicts; and the parameters."""
    shape, dims = tuple(labels.batch.values()), tuple(labels.batch)
    longest = max(len(status.history) for status in statuses.values())
    names = [name for status in statuses.values() for row in status.history for name in row]
    columns = dict.fromkeys([*HISTORY, *names] if longest else [])
    history = {name: np.full((labels.entries, longest), np.nan) for name in columns}
    converged, reliable = np.zeros((2, labels.entries), bool)
    for entry, status in statuses.items():
        converged[entry], reliable[entry] = status.unmet is None, not status.doubts
        for name, table in history.items():
            table[entry, : len(status.history)] = [row.get(name, np.nan) for row in status.history]
    variables: dict[str, Any] = {
        name: ((*dims, "round"), table.reshape(*shape, longest)) for name, table in history.items()
    }
    variables["converged"] = (dims, converged.reshape(shape))
    variables["reliable"] = (dims, reliable.reshape(shape))
    coords = {**labels.coords, **({"round": np.arange(1, longest + 1)} if longest else {})}
    attrs = {**labels.attrs, **_parameters(statuses, labels.entries)}
    return with_multi_indexes(
        xr.Dataset(variables, coords, attrs),
        labels.levels,
    )


def with_used_coords(labels: Labels, variables: Iterable[xr.Variable]) -> Labels:
    """`labels` with those of its spare coordinates that lie on one of the `variables`."""
    sizes = [variable.sizes.items() for variable in variables]
    used = {
        name: coord
        for name, coord in labels.spare_coords.items()
        if any(coord.sizes.items() <= own for own in sizes)
    }
    return replace(labels, coords={**labels.coords, **used})


def _parameters(statuses: Mapping[int, ProblemStatus], entries: int) -> dict[str, Any]:
    """One value where all problems agree, and otherwise a list in the batch's C order."""
    each = {entry: _attributes(status) for entry, status in sorted(statuses.items())}
    empty = [entry for entry in each if statuses[entry].is_empty]
    each = {entry: own for entry, own in each.items() if not statuses[entry].is_empty}
    attributes = {}
    for name in dict.fromkeys(name for parameters in each.values() for name in parameters):
        values = {entry: _storable(parameters.get(name)) for entry, parameters in each.items()}
        given = [value for value in values.values() if value is not None]
        is_of_all = not (name == DOUBTS and empty)
        if given and is_of_all and all(value == given[0] for value in values.values()):
            attributes[name] = given[0]
        elif given:
            gap = "" if isinstance(given[0], str) else np.nan
            attributes[name] = [gap if values.get(e) is None else values[e] for e in range(entries)]
    return attributes


def _attributes(status: ProblemStatus) -> dict[str, Any]:
    doubts = "; also, ".join(list(dict.fromkeys(status.doubts))[:MOST_DOUBTS]) or None
    return {**status.parameters, "solved_by_version": status.release, DOUBTS: doubts}


def _storable(value: Any) -> Any:
    """A value that both JSON and netCDF can hold."""
    if isinstance(value, np.ndarray | tuple):
        return np.asarray(value).tolist()
    return int(value) if isinstance(value, bool) else value


def troubles(statuses: Mapping[int, ProblemStatus], batch: Batch) -> Iterator[Warning]:
    """One warning for each kind of trouble, which names the first problem that had it."""
    for category, trouble in (
        (InputWarning, lambda status: status.is_empty and batch.empty_is_zero and ALL_ZERO),
        (ConvergenceWarning, _not_converged),
        (ConvergenceWarning, lambda status: "; ".join(dict.fromkeys(status.warnings))),
        (RunWarning, lambda status: status.restart and f"{status.restart}, so it started again"),
    ):
        if troubled := sorted(entry for entry, status in statuses.items() if trouble(status)):
            yield category(f"{where(troubled, batch.labels)}{trouble(statuses[troubled[0]])}")


def where(entries: Sequence[int], labels: Labels) -> str:
    """The start of a sentence about these problems, if there are others."""
    if labels.entries == 1:
        return ""
    first = labels.name(entries[0])
    return f"in {len(entries)} of {labels.entries} problems, the first at {first}, "


def _not_converged(status: ProblemStatus) -> str | None:
    if status.unmet is None:
        return None
    return (
        f"the run did not converge: after {len(status.history)} rounds the change is "
        f"{status.history[-1]['change']:.2g} and the tolerance {status.unmet:.2g}; "
        "raise max_rounds (--max-rounds) or the tolerance"
    )


def faults(failed: Mapping[int, Exception], labels: Labels) -> str:
    """The problems that failed, by name, gathered by cause."""
    if labels.entries == 1:
        return str(failed[0])
    names: dict[str, list[str]] = {}
    for entry, fault in sorted(failed.items()):
        names.setdefault(str(fault), []).append(labels.name(entry))
    lines = [f"{len(failed)} of {labels.entries} problems failed"]
    for cause, some in list(names.items())[:5]:
        more = f" and {len(some) - 5} more" if len(some) > 5 else ""
        lines.append(f"{'; '.join(some[:5])}{more}: {cause}")
    return "\n".join(lines)
