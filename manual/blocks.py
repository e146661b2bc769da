"""Runs a page's code blocks in the current folder, for the manual and for the tests.

`python -m manual.blocks PAGE` leaves what each block printed in `printed.json`.
"""

import io
import json
import re
import shlex
import subprocess
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from mmvdist.cli.main import main

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")
PRINTED = "printed.json"


def run_page(page: Path, names: dict[str, Any]) -> list[str]:
    """What each block printed. The Python blocks share `names`, as in one script."""
    printed = []
    for language, block in BLOCK.findall(page.read_text(encoding="utf-8")):
        output = io.StringIO()
        try:
            with redirect_stdout(output), redirect_stderr(output):
                if language == "python":
                    exec(compile(block, page.name, "exec"), names)
                else:
                    run_shell(block)
        except BaseException as error:
            error.add_note(f"in this block of {page.name}:\n{block}{output.getvalue()}")
            raise
        printed.append(output.getvalue())
    return printed


def run_shell(block: str) -> None:
    """Our own commands run in this process, which has compiled much of what they need."""
    for line in block.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["mmvdist"]:
            if status := main(words[1:]):
                raise RuntimeError(f"`{line}` ended with status {status}")
        elif words and words[0] != "make":  # tests/cli/test_demo.py runs the README's `make` lines
            print(subprocess.check_output(line, shell=True, text=True), end="")


def show_warning(message: Any, category: type, *_: Any, **__: Any) -> None:
    """Print a warning without the path of the file that gave it."""
    print(f"{category.__name__}: {message}")


if __name__ == "__main__":
    warnings.showwarning = show_warning
    outputs = run_page(Path(sys.argv[1]), {"__name__": "__main__"})
    here = f"{Path.cwd()}/"
    Path(PRINTED).write_text(json.dumps([output.replace(here, "") for output in outputs]))
