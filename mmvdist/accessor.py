"""`.mmv` on xarray's objects: the package's functions as methods."""

from typing import TYPE_CHECKING, Any

import mmvdist

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class Accessor:
    """`scan.mmv.reconstruct()`, `y.mmv.solve(forward=F)`, `result.mmv.plot()`."""

    def __init__(self, data: Any):
        self._data = data

    def reconstruct(self, method: Any = "auto", **options: Any) -> "xr.Dataset":
        """`mmvdist.mri.reconstruct` on this scan."""
        return mmvdist.mri.reconstruct(self._data, method, **options)

    def sample(self, *arguments: Any, **options: Any) -> "xr.DataTree":
        """`mmvdist.sample` with this DataArray as y, or `mmvdist.mri.sample` on this scan.

        The data are taken for y if they have a dimension "vector" or only one dimension, or if a
        prior or an option of `Problem` is given.
        """
        for_problem = _pop_problem_options(options)
        has_prior = "prior" in options or any(isinstance(a, mmvdist.Prior) for a in arguments)
        is_y = "vector" in self._data.dims or getattr(self._data, "ndim", None) == 1
        if not (for_problem or has_prior or is_y):
            return mmvdist.mri.sample(self._data, *arguments, **options)
        return mmvdist.sample(mmvdist.Problem(self._data, **for_problem), *arguments, **options)

    def solve(self, method: Any = None, **options: Any) -> "xr.Dataset":
        """`mmvdist.solve` with this DataArray as y. It takes the options of `Problem` too."""
        for_problem = _pop_problem_options(options)
        return mmvdist.solve(mmvdist.Problem(self._data, **for_problem), method, **options)

    def fit(self, model: Any = "t2", **options: Any) -> "xr.Dataset":
        """`mmvdist.mri.fit` on these echoes."""
        return mmvdist.mri.fit(self._data, model, **options)

    def plot(self, *, grain: float = 0.0, **index: Any) -> "Figure":
        """`mmvdist.plot.draw` on this result, with its options and a place."""
        return mmvdist.plot.draw(self._data, grain=grain, **index)


def _pop_problem_options(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the parameters of `Problem` from `options`, and return them."""
    from inspect import signature

    names = set(signature(mmvdist.Problem).parameters) & set(options)
    return {name: options.pop(name) for name in names}


def register(xarray: Any) -> None:
    xarray.register_dataset_accessor("mmv")(Accessor)
    xarray.register_dataarray_accessor("mmv")(Accessor)
    xarray.register_datatree_accessor("mmv")(Accessor)
