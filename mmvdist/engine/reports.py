"""The problems' reports as the result's small variables, and as words for the user."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mmvdist.engine.job import Report
from mmvdist.problem.source import Labels

HISTORY = ("objective", "change", "residual", "seconds")


def tabulate(reports: Mapping[int, Report], labels: Labels) -> xr.Dataset:
    """The history by round, NaN after a problem's last; `converged`; and the parameters."""
    shape, dims = tuple(labels.batch.values()), tuple(labels.batch)
    longest = max(len(report.history) for report in reports.values())
    names = [name for report in reports.values() for row in report.history for name in row]
    history = {
        name: np.full((labels.entries, longest), np.nan)
        for name in dict.fromkeys([*HISTORY, *names] if longest else [])
    }
    converged = np.zeros(labels.entries, bool)
    for entry, report in reports.items():
        converged[entry] = report.unmet is None
        for name, table in history.items():
            table[entry, : len(report.history)] = [row.get(name, np.nan) for row in report.history]
    variables: dict[str, Any] = {
        name: ((*dims, "round"), table.reshape(*shape, longest)) for name, table in history.items()
    }
    variables["converged"] = (dims, converged.reshape(shape))
    coords = {**labels.coords, **({"round": np.arange(1, longest + 1)} if longest else {})}
    return xr.Dataset(variables, coords, {**labels.attrs, **_parameters(reports, labels.entries)})


def _parameters(reports: Mapping[int, Report], entries: int) -> dict[str, Any]:
    """One value where all problems agree, and otherwise a list in the batch's C order."""
    found = {}
    for name in dict.fromkeys(name for _, r in sorted(reports.items()) for name in r.parameters):
        values = {entry: _storable(r.parameters.get(name)) for entry, r in reports.items()}
        given = [value for value in values.values() if value is not None]
        if given and all(value == given[0] for value in values.values()):
            found[name] = given[0]
        elif given:
            gap = "" if isinstance(given[0], str) else np.nan
            found[name] = [gap if values.get(e) is None else values[e] for e in range(entries)]
    return found


def _storable(value: Any) -> Any:
    """A value that both JSON and netCDF can hold."""
    if isinstance(value, np.ndarray | tuple):
        return np.asarray(value).tolist()
    return int(value) if isinstance(value, bool) else value


def doubts(reports: Mapping[int, Report], labels: Labels) -> Iterator[str]:
    """One warning for the problems that did not converge, and one for those that have their own."""

    def which(entries: list[int]) -> str:
        return (
            f"{len(entries)} of {labels.entries} problems, the first at {labels.name(entries[0])}"
        )

    if late := sorted(entry for entry, report in reports.items() if report.unmet is not None):
        first = reports[late[0]]
        yield (
            f"{which(late) + ',' if labels.entries > 1 else 'the run'} did not converge: after "
            f"{len(first.history)} rounds the change is "
            f"{first.history[-1].get('change', np.nan):.2g} and the tolerance {first.unmet:.2g}; "
            "raise max_rounds (--max-rounds) or the tolerance"
        )
    if warned := sorted(entry for entry, report in reports.items() if report.warning):
        where = f"in {which(warned)}, " if labels.entries > 1 else ""
        yield f"{where}{reports[warned[0]].warning}"


def faults(failed: Mapping[int, Exception], labels: Labels) -> str:
    """The problems that failed, by name, gathered by cause."""
    if labels.entries == 1:
        return str(failed[0])
    names: dict[str, list[str]] = {}
    for entry, fault in sorted(failed.items()):
        names.setdefault(str(fault), []).append(labels.name(entry))
    lines = [
        f"{'; '.join(some[:5])}{f' and {len(some) - 5} more' * (len(some) > 5)}: {cause}"
        for cause, some in list(names.items())[:5]
    ]
    return f"{len(failed)} of {labels.entries} problems failed\n" + "\n".join(lines)
