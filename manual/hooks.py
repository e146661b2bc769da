"""MkDocs' hooks: they add the gallery, the tutorials' outputs and pictures, and the formulas."""

import html
import json
import re
import sys
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from manual import gallery, runs
from manual.blocks import BLOCK, PICTURE, PRINTED

FORMULA = re.compile(r"^```math\n(.*?)^```", re.MULTILINE | re.DOTALL)
PROGRESS = re.compile(
    r"^(.*: round \d+|\d+ of \d+ .* (done|checked|prepared)|reading and preparing the data"
    r"|checking the earlier run|drawing the error bars|writing the result).*\n",
    re.MULTILINE,
)

_printed: dict[str, list[str]] = {}  # by page, the output of each block


def on_files(files: Files, config: MkDocsConfig) -> Files:
    tutorials = sorted(runs.ROOT.glob("docs/tutorials/*.md"))
    recipes = sorted(runs.ROOT.glob("recipes/*.py"))
    folders = runs.run_all([*tutorials, *filter(gallery.can_run, recipes)])

    def add(name: str, **source: Any) -> None:
        files.append(File.generated(config, name, inclusion=InclusionLevel.NOT_IN_NAV, **source))

    for page in tutorials:
        _printed[f"tutorials/{page.name}"] = json.loads((folders[page] / PRINTED).read_text())
        for name in PICTURE.findall(page.read_text(encoding="utf-8")):
            add(f"tutorials/{name}", abs_src_path=str(folders[page] / name))
    for recipe in recipes:
        add(f"gallery/{recipe.stem}.md", content=gallery.recipe_page(recipe, folders.get(recipe)))
        for picture in gallery.pictures(folders.get(recipe)):
            add(f"gallery/{picture.name}", abs_src_path=str(picture))
    add("gallery/index.md", content=gallery.overview(recipes, folders))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    outputs = iter(_printed.get(page.file.src_uri, []))

    def with_output(block: re.Match[str]) -> str:
        text = html.escape(PROGRESS.sub("", next(outputs, "")).rstrip())
        return f'{block[0]}\n\n<pre class="printed">{text}</pre>' if text else block[0]

    def as_mathml(formula: re.Match[str]) -> str:
        return f'<div class="formula">{convert(formula[1].strip(), display="block")}</div>'

    return FORMULA.sub(as_mathml, BLOCK.sub(with_output, markdown))
