"""A run of chains on the engine, and its result as a tree that ArviZ opens."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from mmvdist.engine.run import RunOptions, run
from mmvdist.errors import ConvergenceWarning, InputError
from mmvdist.io.store import open_store
from mmvdist.io.store.location import Location, PathLike
from mmvdist.notices import warn
from mmvdist.problem.batch import Batch
from mmvdist.protocol import SolveOptions
from mmvdist.sampling.diagnostics import complaints
from mmvdist.sampling.sampler import Sampler

GROUPS = ("posterior", "sample_stats", "summary", "moments", "log_likelihood")


def run_chains(
    batch: Batch, sampler: Sampler, solving: SolveOptions, **options: Unpack[RunOptions]
) -> xr.DataTree:
    result = run(batch, sampler, solving, kind="posterior", review=sampler.review, **options)
    for message in complaints(result):
        warn(message, ConvergenceWarning)
    if (store := options.get("store")) is not None:
        return open_posterior(store)
    groups: dict[str, dict[str, xr.Variable]] = {}
    for name in [str(name) for name in result if "/" in str(name)]:
        group, _, inner = name.partition("/")
        groups.setdefault(group, {})[inner] = result[name].variable
    root = result.drop_vars([name for name in result if "/" in str(name)])
    return _tree(root, {group: xr.Dataset(variables) for group, variables in groups.items()})


def open_posterior(path: PathLike) -> xr.DataTree:
    """The posterior in a store, with its arrays left on disk until they are used."""
    root = open_store(path)
    if root.attrs.get("mmvdist_kind") != "posterior":
        raise InputError(f"{path} is not a posterior: give a store that `sample` wrote")
    present = set(Location.of(path).names())
    return _tree(root, {group: open_store(path, group) for group in GROUPS if group in present})


def _tree(root: xr.Dataset, groups: dict[str, xr.Dataset]) -> xr.DataTree:
    root = root.drop_dims("round", errors="ignore").assign_attrs(mmvdist_kind="posterior")
    for name, group in groups.items():
        fitting = {key: c for key, c in root.coords.items() if set(c.dims) <= set(group.dims)}
        groups[name] = group.assign_coords(fitting)
    return xr.DataTree.from_dict({"/": root, **groups})


def interval(result: xr.Dataset | xr.DataTree, probability: float = 0.9) -> xr.Dataset:
    """The central credible interval of each entry of x, as `lower` and `upper`.

    Args:
        result: From `sample`, whose draws give the quantiles, or from `solve(..., std=True)`,
            which is taken as Gaussian. Complex x gets an interval for each `part`. For a scan, the
            interval is that of `image`.
        probability: The share of the posterior inside.
    """
    from scipy.special import ndtri

    tail = tail_of(probability)
    if isinstance(result, xr.DataTree) and "posterior" in result.children:
        draws = result["posterior"]["image" if "image" in result["posterior"] else "x"]
        ends = draws.compute().quantile([tail, 1 - tail], ("chain", "draw"), method="weibull")
        lower, upper = (ends.isel(quantile=end, drop=True) for end in (0, 1))
        return xr.Dataset({"lower": lower, "upper": upper})
    centre, std = ("image", "image_std") if "image" in result else ("x", "std")
    if std not in result:
        raise InputError(f"the result has no `{std}`: compute it with std=True")
    mean, reach = in_parts(result[centre]), float(-ndtri(tail)) * result[std]
    return xr.Dataset({"lower": mean - reach, "upper": mean + reach})


def tail_of(probability: float) -> float:
    """The share that lies on either side of a central interval."""
    if not isinstance(probability, float | np.floating) or not 0 < probability < 1:
        raise InputError(f"probability lies between 0 and 1, such as 0.9; it is {probability!r}")
    return (1 - probability) / 2


def in_parts(values: Any) -> xr.DataArray:
    """Complex values as real ones, with a last dimension `part`."""
    if values.dtype.kind != "c":
        return values
    both = xr.concat([values.real, values.imag], "part").transpose(..., "part")
    return both.assign_coords(part=["real", "imag"])
