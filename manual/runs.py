"""Runs the tutorials and the recipes, and keeps their outputs until they or the package change."""

import hashlib
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mkdocs.exceptions import PluginError

from mmvdist.engine import resources

ROOT = Path(__file__).resolve().parents[1]
CACHE = ROOT / ".manual_cache"
STDOUT = "stdout.txt"  # is written last, so it marks a run as finished
MOST_AT_ONCE = 4  # each run takes about 1 GB


def run_all(sources: list[Path]) -> dict[Path, Path]:
    """The folder with the outputs of each page or script."""
    code = [*ROOT.glob("mmvdist/**/*.py"), *ROOT.glob("manual/*.py")]
    package = b"".join(path.read_bytes() for path in sorted(code))
    folders = {
        source: CACHE / source.name / hashlib.sha256(package + source.read_bytes()).hexdigest()[:16]
        for source in sources
    }
    with ThreadPoolExecutor(min(resources.cores(), MOST_AT_ONCE)) as pool:
        list(pool.map(_run, folders, folders.values()))
    return folders


def _run(source: Path, folder: Path) -> None:
    if (folder / STDOUT).exists():
        return
    shutil.rmtree(folder.parent, ignore_errors=True)
    folder.mkdir(parents=True)
    words = ["-m", "manual.blocks", source] if source.suffix == ".md" else [source, "--quick"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
    if data := os.environ.get("MMVDIST_TEST_DATA"):
        environment["MMVDIST_TEST_DATA"] = str(Path(data).resolve())
    done = subprocess.run(
        [sys.executable, *words], cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )
    if done.returncode:
        raise PluginError(f"{source.relative_to(ROOT)} failed:\n{done.stdout}{done.stderr}")
    (folder / STDOUT).write_text(done.stdout, encoding="utf-8")
