"""`fit`: a signal model on each pixel of a result's echoes, and on each of their draws."""

import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError, ReliabilityWarning
from mmvdist.io import geometry
from mmvdist.io.echo_times import FIELD_STRENGTH, STRONGEST
from mmvdist.io.layout import CARRIED, ECHO_SIZE, MISFIT
from mmvdist.io.store.location import PathLike
from mmvdist.messages import ERROR_DRAW
from mmvdist.mri.fitting import saving
from mmvdist.mri.fitting.decay import Decay
from mmvdist.mri.fitting.echoes import GRID, IMAGE, Echoes
from mmvdist.mri.fitting.fat_water import FatWater
from mmvdist.mri.fitting.model import Model, fitted
from mmvdist.mri.fitting.own_model import Guess, OwnModel
from mmvdist.notices import warn
from mmvdist.parameters import check_choice
from mmvdist.reliability import DOUBTS, by_problem, why_unreliable

if TYPE_CHECKING:
    from distributed import Client

DECAYS = {"t2": "t2_ms", "t2-star": "t2_star_ms"}  # the models of one exponential, and their maps
SLICES_FOR_SIGN = 3


def fit(
    result: xr.Dataset | xr.DataTree | xr.DataArray | PathLike,
    model: str | Callable[..., Any] = "t2",
    *,
    guess: Guess | None = None,
    echo_times_ms: Any = None,
    field_strength_t: float | None = None,
    field_sign: int | None = None,
    client: "Client | None" = None,
    store: PathLike | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Maps of T2, of fat and water, or of a model of your own, with their error bars.

    The model is fitted to `image_complex`, and again to each of `image_complex_draws`. Without a
    `store` or a `client` nothing is computed yet: the maps are Dask arrays with a chunk for each
    slice, and `compute()` fits them all at once.

    Args:
        result: From `reconstruct` or `sample`, or its store; or complex echoes as a DataArray with
            the dimensions row and column.
        model: "t2" gives `t2_ms` and `amplitude`, and "t2-star" `t2_star_ms` likewise. "fat-water"
            gives `fat_fraction`, `r2_star`, `field_hz`, `water` and `fat`. A JAX function
            `model(echo_time_ms, **parameters)` gives one pixel's echoes, real or complex, and each
            of its parameters becomes a map.
        guess: For a function: where each parameter starts, unless its default says so. That is a
            number, or a function of one slice's echoes as an array (echo, row, column). An
            amplitude is scaled to the size of the echoes, so 1 will do for it.
        echo_times_ms: In place of the coordinate `echo_time_ms`.
        field_strength_t: For "fat-water", in place of the attribute of that name.
        field_sign: For "fat-water": −1 if a sample turns as exp(−2πi f t), and 1 if it turns the
            other way. By default the spectrum of fat tells which.
        client: Fit now, on this Dask cluster.
        store: Fit now, into this zarr store. The result that is returned reads from it lazily.
        overwrite: Replace `store`, once the new one is whole.

    Returns:
        Each map as (batch..., row, column), and if the result has draws its `_std` and its `_draws`
        for `mmvdist.sampling.region_mean`. `echo_rms` is the size of a pixel's echoes, by which to
        mask the air, and `misfit` the share of that which the model leaves unexplained.
        `converged` and `reliable` are those of the result.

    Examples:
        >>> import xarray as xr
        >>> times = np.array([10.0, 30, 50, 70])
        >>> decay = np.exp(-times / 40)[:, None, None] * np.ones((8, 8))
        >>> echoes = xr.DataArray(decay, dims=("echo", "row", "column"))
        >>> round(float(mmv.mri.fit(echoes, "t2", echo_times_ms=times)["t2_ms"].mean()), 2)
        40.0
    """
    if not callable(model):
        check_choice("model", model, (*DECAYS, "fat-water"))
    _check_options(model, guess, field_strength_t, field_sign)
    echoes = Echoes.of(result, echo_times_ms)
    chosen = _model(model, echoes, guess, field_strength_t)
    maps = _labelled(echoes, chosen, model if isinstance(model, str) else "own")
    on_workers: Any = chosen
    if isinstance(chosen, FatWater):
        sign = field_sign or dask.delayed(chosen.best_sign)(_some_slices(echoes.values.data))
        on_workers = dask.delayed(FatWater)(chosen.times_ms, chosen.tesla, sign)
        maps["field_sign"] = (), da.from_delayed(dask.delayed(np.array)(sign, "i1"), (), "i1")
        maps.attrs[FIELD_STRENGTH] = chosen.tesla
    maps.update(_variables(echoes, chosen, on_workers))
    if message := why_unreliable(maps):
        warn(message, ReliabilityWarning)
    if store is not None:
        source = result if isinstance(result, str | os.PathLike) else None
        return saving.save(maps, store, overwrite, source, client)
    return maps if client is None else maps.compute(scheduler=client)


def _check_options(model: object, guess: object, tesla: object, sign: object) -> None:
    check_choice("field_sign", sign, (None, -1, 1))
    if guess is not None and not callable(model):
        raise InputError(f"the model {model} finds its own start: leave out guess")
    if model != "fat-water" and (tesla is not None or sign is not None):
        raise InputError("only the model fat-water needs the field: drop its strength and its sign")


def _model(model: Any, echoes: Echoes, guess: Guess | None, tesla: Any) -> Model:
    times, count = echoes.times_ms, len(np.unique(echoes.times_ms))

    def require(least: int) -> None:
        if count < least:
            raise InputError(
                f"the model needs {least} different echo times, and the result has {count}: check "
                "them, or choose a simpler model"
            )

    if callable(model):
        own = OwnModel(times, model, guess)
        require(own.least_echoes)
        return own
    if model in DECAYS:
        require(Decay.least_echoes)
        return Decay(times, DECAYS[model])
    require(FatWater.least_echoes)
    source = echoes.source
    if source[IMAGE].dtype.kind != "c":
        raise InputError("the echoes have no phase, and fat-water needs it: give complex ones")
    tesla = (
        source.attrs.get(FIELD_STRENGTH, source.coords.get(FIELD_STRENGTH))
        if tesla is None
        else tesla
    )
    if tesla is None:
        raise InputError(
            "the result does not state its field strength, which sets the frequency of fat: give "
            "it with --field-strength-t, such as 1.5"
        )
    if np.ndim(tesla) or np.asarray(tesla).dtype.kind not in "iuf" or not 0 < tesla < STRONGEST:
        raise InputError(f"the field strength is {tesla!r}: give tesla, such as 1.5")
    return FatWater(times, float(tesla))


def _some_slices(values: da.Array) -> list[da.Array]:
    """The estimates of a few slices, from all over the batch."""
    batch = values.shape[:-4]
    shares = (np.arange(SLICES_FOR_SIGN) + 0.5) / SLICES_FOR_SIGN
    numbers = np.unique((shares * math.prod(batch)).astype(int))
    return [values[(*np.unravel_index(number, batch), 0)] for number in numbers]


def _of_chunk(echoes: NDArray, model: Model) -> NDArray:
    maps = fitted(model, echoes.reshape(echoes.shape[-4:]))
    return maps.reshape(*echoes.shape[:-4], *maps.shape)


def _variables(echoes: Echoes, model: Model, on_workers: Any) -> dict[str, xr.Variable]:
    values, batch = echoes.values, echoes.values.dims[:-4]
    names, dims = [*model.units, ECHO_SIZE, MISFIT], (*batch, ERROR_DRAW, *GRID)
    suffixes = ("", "_std", "_draws")
    taken = [ECHO_SIZE, MISFIT, "converged", "reliable", *map(str, echoes.source.coords), *dims]
    taken += [name + suffix for name in model.units for suffix in suffixes]
    if clash := [name for name in model.units if taken.count(name) > 1]:
        raise InputError(f"the maps cannot have a second variable called {clash[0]}: rename it")
    everything = da.blockwise(
        _of_chunk,
        (*batch, "_map", ERROR_DRAW, *GRID),
        values.data,
        values.dims,
        on_workers,
        None,
        new_axes={"_map": len(names)},
        concatenate=True,
        meta=np.empty((0,) * (len(dims) + 1), np.float32),
    )
    variables: dict[str, xr.Variable] = {}
    for number, (name, units) in enumerate((model.units | {ECHO_SIZE: None, MISFIT: "1"}).items()):
        own = xr.Variable(dims, everything[..., number, :, :, :])
        estimate, draws = own[{ERROR_DRAW: 0}], own[{ERROR_DRAW: slice(1, None)}]
        found = {name: estimate}
        if draws.size and name in model.units:
            # The squares of an amplitude may be out of the range of single precision.
            squares = ((draws - estimate).astype(float) ** 2).mean(ERROR_DRAW, skipna=False)
            found |= {f"{name}_std": (squares**0.5).astype(np.float32), f"{name}_draws": draws}
        for variable in found.values():
            variable.attrs = {"units": units} if units else {}
        variables |= found
    return variables


def _labelled(echoes: Echoes, model: Model, name: str) -> xr.Dataset:
    """All of the result but the maps."""
    source, dims = echoes.source, set(echoes.source[IMAGE].dims) - {echoes.dim}
    coords = {
        key: coord.variable
        for key, coord in source.coords.items()
        if set(coord.dims) <= dims or key in (geometry.POSITION, geometry.ORIENTATION)
    }
    coords = {
        key: coord.isel({echoes.dim: 0}, missing_dims="ignore") for key, coord in coords.items()
    }
    attrs = {key: source.attrs[key] for key in CARRIED if key in source.attrs}
    attrs |= {"mmvdist_kind": "fit", "model": name, "echo_times_ms": model.times_ms.tolist()}
    maps = xr.Dataset(coords=coords, attrs=attrs)
    # Echoes that were reconstructed apart each have a verdict of their own.
    for verdict in {"converged", "reliable"} & set(source):
        flags = source[verdict].variable.astype(bool)
        maps[verdict] = flags.all([dim for dim in flags.dims if dim == echoes.dim]).compute()
    if DOUBTS in source.attrs and "reliable" in maps and not maps["reliable"].all():
        texts = by_problem(source, DOUBTS).transpose(..., echoes.dim, missing_dims="ignore").values
        maps.attrs[DOUBTS] = list(map(max, texts.reshape(maps["reliable"].size, -1)))
    return maps
