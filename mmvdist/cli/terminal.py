"""Text for the terminal."""

import logging
import sys


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a file's name cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


class Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        label = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return label + printable(record.getMessage())


def print_line(text: str) -> None:
    """Print `text` as one line, with escapes for what the terminal's encoding lacks."""
    line, encoding = printable(text.replace("\n", " ")), sys.stdout.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding))
