"""Recover jointly sparse signals, such as multi-coil MRI scans, with error bars."""

import argparse
import logging
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from mmvdist import __version__
from mmvdist.cli.terminal import Formatter, escape_missing_characters
from mmvdist.errors import InputError, RunError
from mmvdist.notices import log

# Each is a module here with a one-line docstring, `add_arguments(parser)` and `run(arguments)`.
# It imports NumPy and everything heavier inside `run`, so that `--help` answers at once.
COMMANDS = (
    "demo",
    "convert",
    "reconstruct",
    "study",
    "sample",
    "fit",
    "design",
    "info",
    "plot",
    "export",
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mmvdist", description=__doc__)
    parser.add_argument("--version", action="version", version=f"mmvdist {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"mmvdist.cli.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(words: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 0 done, 1 failed, 2 unusable call or input."""
    escape_missing_characters()
    arguments = build_parser().parse_args(words)
    if words is None:  # the process is our own
        from mmvdist.engine.heap import collect_rarely

        collect_rarely()
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(Formatter())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    # A scheduler ends a job with SIGTERM: unwind as for Ctrl-C, so that workers are stopped too.
    on_term = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
            arguments.run(arguments)
    except (InputError, RunError, OSError, MemoryError) as error:
        log.error("%s", str(error) or "this machine ran out of memory: use a larger one")
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        hint = ": add --resume to continue" if hasattr(arguments, "resume") else ""
        log.error("interrupted%s", hint)
        return 1
    finally:
        signal.signal(signal.SIGTERM, on_term)
        log.removeHandler(handler)
    return 0
