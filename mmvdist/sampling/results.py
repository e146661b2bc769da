"""A run of chains on the engine, and its result as a tree that ArviZ opens."""

from typing import Unpack

import xarray as xr

from mmvdist.engine.run import RunOptions, run
from mmvdist.errors import ConvergenceWarning, InputError
from mmvdist.io.store import GROUPS, open_store
from mmvdist.io.store.location import Location, PathLike
from mmvdist.messages import SolveOptions
from mmvdist.notices import warn
from mmvdist.problem.batch import Batch
from mmvdist.sampling.chains.sampler import Sampler
from mmvdist.sampling.diagnostics import complaints


def run_chains(
    batch: Batch,
    sampler: Sampler,
    solving: SolveOptions | None = None,
    **options: Unpack[RunOptions],
) -> xr.DataTree:
    result = run(
        batch,
        sampler,
        solving or SolveOptions(),
        kind="posterior",
        review=sampler.review,
        **options,
    )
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
        fitting = root.drop_dims(set(root.dims) - set(group.dims))
        groups[name] = group.assign_coords(fitting.coords)
    return xr.DataTree.from_dict({"/": root, **groups})
