"""The scans of a study, from folders, patterns and lists, each under a name of its own."""

import codecs
import glob
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path, PurePosixPath

from mmvdist.errors import InputError
from mmvdist.io import formats, store
from mmvdist.io.store.location import ROOT, Location, PathLike
from mmvdist.notices import log

# In a folder these count as scans even if they are damaged. Other files must look like one.
SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".mrd", ".ismrmrd", ".dat", ".cfl", ".zarr")
LIST = ".txt"  # a file that names the scans, one on each line
LONGEST_LIST = 1 << 26  # bytes


class Sources:
    """The scans that `given` stands for, other than those that lie in any of the places `apart`.

    Attributes:
        scans: Their full paths or URLs, in order.
    """

    def __init__(self, given: PathLike | Iterable[PathLike], apart: Sequence[Location]):
        is_one = isinstance(given, str | os.PathLike)
        names = list(map(os.fspath, [given] if is_one else given))  # type: ignore[arg-type]
        self.apart, self.passed_over, self.roots = apart, list[str](), list[str]()
        found = {_without_header(scan) for name in names for scan in self._named(name)}
        self.scans = sorted(found)
        if not self.scans:
            raise InputError(
                f"there is no scan in {', '.join(names) or 'the empty list'}: give a folder of "
                "scans, a pattern such as 'data/*.h5', or the files themselves"
            )
        if others := self.passed_over:
            log.info("files that are no scans: %d, such as %s", len(others), min(others))
        self.is_one_folder = len(names) == len(self.roots) == 1

    def root_after(self, earlier: str | None) -> str:
        """The folder from which the scans are named, if that was the `earlier` one so far.

        The common folder of a list changes as it grows, and its scans must keep their names.
        """
        has_earlier = any(scan.startswith(f"{earlier}/") for scan in self.scans)
        if earlier is not None and has_earlier and not self.is_one_folder:
            return earlier
        return _common_folder([*self.roots, *(scan.rpartition("/")[0] for scan in self.scans)])

    def _named(self, name: str) -> Iterator[str]:
        place = _absolute(name)
        if not place.exists() and glob.has_magic(name):
            yield from self._matching(place)
        elif name.lower().endswith(LIST):
            folder = place.url.rpartition("/")[0]
            yield from (_absolute(line, folder).url for line in _lines(place))
        elif place.names() and not _is_scan_folder(place):
            self.roots.append(place.url)
            yield from self._within(place, ())
        elif place.exists() and place.is_local and Path(place.url).is_dir() and not place.names():
            return
        else:
            yield place.url  # if it is missing, it fails alone

    def _matching(self, pattern: Location) -> Iterator[str]:
        parts = pattern.url.split("/")
        # A folder that is there under its very name, such as "day[1]", is no pattern.
        magic = (n for n, part in enumerate(parts) if glob.has_magic(part))
        fixed = next((n for n in magic if not Location("/".join(parts[: n + 1])).exists()), -1)
        root = "/".join(parts[:fixed])
        self.roots.append(root)
        if pattern.is_local:
            rest = "/".join(parts[fixed:])
            found = glob.glob(rest, root_dir=f"{root}/", recursive=True)  # noqa: PTH207
            matches = [f"{root}/{name}" for name in found]
        else:
            files = pattern.files
            own = files.info(root)["name"].rstrip("/") if files.exists(root) else ""
            matches = [root + match.removeprefix(own) for match in files.glob(pattern.url)]
        for match in matches:
            if not any(folder.endswith(".zarr") for folder in match.split("/")[fixed:-1]):
                yield from self._if_scan(Location(match.rstrip("/")), ())

    def _within(self, folder: Location, above: tuple[Location, ...]) -> Iterator[str]:
        if any(other.lies_in(folder) and folder.lies_in(other) for other in above):
            return  # a link leads in a circle
        for name in folder.names():
            if not name.startswith("."):
                yield from self._if_scan(folder / name, (*above, folder))

    def _if_scan(self, place: Location, above: tuple[Location, ...]) -> Iterator[str]:
        names, samples = place.names(), Location(_without_header(place.url))
        if (
            any(map(samples.lies_in, self.apart))
            or store.STUDY in names
            or ".mmvdist-" in place.url
        ):
            return
        if names and not _is_scan_folder(place):
            yield from self._within(place, above)
        elif _is_scan(place):
            yield place.url
        else:
            self.passed_over.append(place.url)


def name_in(root: str, scan: str) -> str:
    """A scan's path from `root`. A step up is spelled "__", to keep its store in the study."""
    parts = PurePosixPath(os.path.relpath(f"/{scan}", f"/{root}").replace(os.sep, "/")).parts
    return "/".join("__" if part == ".." else part for part in parts)


def _absolute(name: str, folder: str = ".") -> Location:
    """Links keep their own names, since a study is often a folder of links."""
    if "://" in name.removeprefix("file://"):
        return Location.of(name)
    if "://" in folder:
        return Location(f"{folder}/{name}")
    path = Path(folder, os.path.expanduser(name.removeprefix("file://")))  # noqa: PTH111 (no error)
    return Location(os.path.abspath(path).replace(os.sep, "/"))  # noqa: PTH100


def _lines(file: Location) -> list[str]:
    """Those of a list of scans, without blank ones, comments, and the quotes of a copied path."""
    if not file.exists():
        raise InputError(f"{file} does not exist: check the name")
    if file.size() > LONGEST_LIST:
        raise InputError(f"{file} is too large for a list of scans: check the name")
    content = file.read()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{file} is no text in UTF-8: save the list of scans in that encoding")
    lines = (line.strip().strip('"') for line in text.replace("\r", "\n").split("\n"))
    return [line for line in lines if line and not line.startswith("#")]


def _is_scan_folder(folder: Location) -> bool:
    """Whether it is one store or scan, and so not a folder of them."""
    marks = {ROOT, store.WORK, ".zgroup", ".zarray", "acqp"}
    return folder.url.endswith(".zarr") or bool(marks & set(folder.names()))


def _is_scan(place: Location) -> bool:
    if place.names():
        with suppress(InputError):
            kind = store.open_store(place.url).attrs.get("mmvdist_kind", "scan")
            return bool(kind == "scan")
        return True
    return place.url.lower().endswith(SUFFIXES) or (place.is_local and formats.knows(place.url))


def _without_header(scan: str) -> str:
    """BART's two files are one scan."""
    return f"{scan.removesuffix('.hdr')}.cfl" if scan.endswith(".hdr") else scan


def _common_folder(folders: Sequence[str]) -> str:
    levels = zip(*(folder.split("/") for folder in folders), strict=False)
    return "/".join(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels))
