"""The arrays that workers have written into a store, as the driver reads and finishes them."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass

import xarray as xr
import zarr

from mmvdist.engine.job import Written
from mmvdist.engine.storage import integrity
from mmvdist.engine.storage.records import read_json
from mmvdist.io.store import WORK, open_for_writing
from mmvdist.io.store.labels import NOTE
from mmvdist.io.store.location import ROOT, Location, writing
from mmvdist.messages import DRAW


@dataclass(frozen=True)
class StoredArrays:
    store: Location

    def has(self, name: str) -> bool:
        return (self.store / name / ROOT).exists()

    def subgroups(self) -> list[str]:
        """Folders of arrays, which outputs named "group/variable" leave without metadata."""

        def is_array(name: str) -> bool:
            return self.has(name) and read_json(self.store / name / ROOT)["node_type"] == "array"

        names = sorted(set(self.store.names()) - {WORK, ROOT})
        return [name for name in names if (self.store / name).names() and not is_array(name)]

    def names(self) -> list[str]:
        groups = self.subgroups()
        inner = [f"{group}/{name}" for group in groups for name in (self.store / group).names()]
        outer = [name for name in self.store.names() if name not in (*groups, WORK)]
        return sorted(filter(self.has, [*outer, *inner]))

    def variables(self, known: Container) -> dict[str, xr.Variable]:
        """All but the `known` ones, which may be left from a seal. They are read lazily."""
        import dask.array

        found = {}
        for name in self.names():
            if name not in known:
                array = zarr.open_array((self.store / name).for_zarr, mode="r")
                dims = array.metadata.dimension_names or ()  # type: ignore[union-attr]
                if NOTE not in array.attrs:  # else it is a coordinate under another name
                    found[name] = xr.Variable(dims, dask.array.from_zarr(array))
        return found

    def drop_outgrown(self) -> None:
        """Remove the arrays of draws that a shorter run had room for, and this one has not."""
        lengths = {name: own.sizes.get(DRAW) for name, own in self.variables(()).items()}
        for name, length in lengths.items():
            if length and length < max(filter(None, lengths.values())):
                (self.store / name.partition("/")[0]).remove()

    def write_zeros(self, names: Iterable[str], index: Mapping[str, int]) -> Written:
        """Fill these variables for the problem at `index`."""
        written = dict.fromkeys(filter(self.has, names))
        with writing(self.store):
            for name in written:
                array = open_for_writing(self.store / name)
                for file, region in integrity.files_in(array, integrity.region_of(array, index)):
                    (self.store / name / file).remove()  # it may be torn
                    array[region] = 0
        return written

    def shrink(self, sizes: Mapping[str, int]) -> None:
        """Cut these dimensions to so many entries."""
        for name in self.names() if sizes else ():
            metadata = read_json(self.store / name / ROOT)  # zarr takes far longer to open it
            pairs = list(
                zip(metadata.get("dimension_names") or (), metadata.get("shape", ()), strict=False)
            )
            if any(size > sizes.get(dim, size) for dim, size in pairs):
                shape = tuple(min(size, sizes.get(dim, size)) for dim, size in pairs)
                with writing(self.store):
                    open_for_writing(self.store / name).resize(shape)

    def name_units(self, units: Mapping[str, str]) -> None:
        with writing(self.store):
            for name in filter(self.has, units):
                open_for_writing(self.store / name).attrs["units"] = units[name]
