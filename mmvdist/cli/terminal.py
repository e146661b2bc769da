"""Text for the terminal."""

import io
import logging
import sys


def escape_missing_characters() -> None:
    """Have the streams spell out what their encoding lacks: on Windows a file's may be cp1252."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a file's name cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


class Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        label = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return label + printable(record.getMessage())


def print_line(text: str) -> None:
    """Print `text` as one line."""
    print(printable(text.replace("\n", " ")))
