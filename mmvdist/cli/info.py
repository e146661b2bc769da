"""Say what a scan or a result holds."""

import argparse

from mmvdist.cli import scan_flags
from mmvdist.cli.terminal import print_line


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
        print_line(f"{label:{width}}  {text}")
