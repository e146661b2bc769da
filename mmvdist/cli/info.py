"""Say what a scan or a result holds."""

import argparse
import sys

from mmvdist.cli import scan_flags
from mmvdist.cli.main import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="PATH", help="a scan of any format, or a store of ours")
    scan_flags.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from mmvdist.io.formats import is_store
    from mmvdist.mri.data import inspect

    facts = inspect.of_store(arguments.source) if is_store(arguments.source) else None
    facts = facts or list(inspect.of_scan(scan_flags.read_source(arguments)))
    width = max(len(label) for label, _ in facts)
    for label, text in facts:
        print(_encodable(printable(f"{label:{width}}  {text}".replace("\n", " "))))


def _encodable(line: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return line.encode(encoding, "backslashreplace").decode(encoding)
