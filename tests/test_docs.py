"""The manual's code blocks and the recipes run as they are written."""

import os
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import mmvdist as mmv
from mmvdist.cli.main import main
from tests.cli.test_demo import MAKE_LINES, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RECIPES = sorted(ROOT.glob("recipes/*.py"))
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_shell(block):
    """Our own commands run in this process, which has compiled much of what they need."""
    for line in block.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["mmvdist"]:
            assert main(words[1:]) == 0, line
        elif words[:1] == ["make"]:
            assert line in MAKE_LINES, "tests/cli/test_demo.py runs those of the README only"
        elif words:
            assert os.system(line) == 0, line


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    np.save("scan.npy", mmv.mri.example_scan(48, 4, acceleration=3)["kspace"])
    np.save("full.npy", mmv.mri.example_scan(48, 4, acceleration=1)["kspace"])
    names = {"__name__": "__main__"}
    for language, block in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        else:
            run_shell(block)


@pytest.mark.filterwarnings("ignore::mmvdist.errors.ConvergenceWarning")  # quick runs are short
@pytest.mark.parametrize("recipe", RECIPES, ids=lambda path: path.name)
def test_recipes_run_in_quick_mode(recipe, tmp_path, monkeypatch, capsys, request):
    if '"--data"' in recipe.read_text():
        monkeypatch.setenv("MMVDIST_TEST_DATA", str(request.getfixturevalue("shared")))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(recipe.parent)
    monkeypatch.setattr(sys, "argv", [str(recipe), "--quick"])
    runpy.run_path(str(recipe))["main"]()
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda path: path.name)
def test_recipes_use_public_names_only(recipe):
    text = recipe.read_text()
    assert not re.search(r"(from|import) mmvdist\.", text)
    assert set(re.findall(r"\bmmv\.(\w+)", text)) <= set(mmv.__all__)
