"""The flags and set-up that all long-running commands share."""

import argparse
import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client

    from mmvdist.engine.run import RunOptions


def count(text: str) -> int:
    """An argument that is a positive whole number."""
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def add_places(flags: argparse._ArgumentGroup) -> None:
    """The flags that say where to compute, and whether the output may be replaced."""
    where = flags.add_mutually_exclusive_group()
    workers = "start a local Dask cluster of N processes"
    where.add_argument("--workers", type=count, metavar="N", help=workers)
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    overwrite = "replace OUT, once the new result is whole"
    flags.add_argument("--overwrite", action="store_true", help=overwrite)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags = parser.add_argument_group("running")
    add_places(flags)
    add = flags.add_argument
    resume = "continue the run in OUT, if any; with --overwrite, replace another run"
    add("--resume", action="store_true", help=resume)
    seconds = "the least time between checkpoints (default: 10)"
    add("--checkpoint-seconds", type=float, default=10.0, metavar="S", help=seconds)


def keep_compilations() -> None:
    """Have JAX keep what it compiles for later commands. Call this before JAX is imported."""
    with suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mmvdist"
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(home))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # JAX's cache is not written atomically, and an entry that is half there is just compiled.
    warnings.filterwarnings("ignore", "Error .* persistent compilation cache")


def cluster(arguments: argparse.Namespace) -> AbstractContextManager["Client | None"]:
    """The client that the flags ask for, if any. Call this before anything imports JAX."""
    keep_compilations()
    # Otherwise each process would claim three quarters of a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    from mmvdist.io.store.location import Location, check_apart

    if "source" in arguments:  # a study may lie among its scans
        check_apart(Location.of(arguments.output), arguments.source)
    if not arguments.workers and not arguments.scheduler:
        return nullcontext()
    from mmvdist.engine.dask.clients import local_client, remote_client

    if arguments.workers:
        return local_client(arguments.workers)
    return remote_client(arguments.scheduler)


@contextmanager
def options(arguments: argparse.Namespace) -> Iterator["RunOptions"]:
    """The options of a run on the engine, with its cluster started."""
    with cluster(arguments) as client:
        from mmvdist.engine.heap import keep_pages

        keep_pages()
        yield {
            "client": client,
            "store": arguments.output,
            "resume": arguments.resume,
            "overwrite": arguments.overwrite,
            "checkpoint_seconds": arguments.checkpoint_seconds,
            "progress": True,
        }
