"""The gallery's pages: one for each recipe, and one that shows them all."""

import ast
import html
import os
from collections.abc import Mapping
from pathlib import Path

from manual.runs import STDOUT

INTRODUCTION = """\
# Gallery

Each picture was drawn by a script in `recipes/` while this manual was built. The scripts ran with
`--quick`, which takes few draws and small sizes; without it they run in full. Click a picture for
its script and what that printed.
"""
NO_DATA = "This script reads real recordings, which were not at hand when this manual was built."


def can_run(recipe: Path) -> bool:
    needs_data = '"--data"' in recipe.read_text(encoding="utf-8")
    return not needs_data or Path(os.environ.get("MMVDIST_TEST_DATA", ""), "data").is_dir()


def pictures(folder: Path | None) -> list[Path]:
    return sorted(folder.glob("*.png")) if folder else []


def title_and_text(recipe: Path) -> tuple[str, str]:
    docstring = ast.get_docstring(ast.parse(recipe.read_text(encoding="utf-8"))) or ""
    title, _, text = docstring.partition("\n")
    return title.removesuffix("."), text.strip()


def recipe_page(recipe: Path, folder: Path | None) -> str:
    """`folder` holds the recipe's outputs, unless it could not run."""
    title, text = title_and_text(recipe)
    parts = [f"# {title}", text, *(f"![{title}]({path.name})" for path in pictures(folder))]
    if folder is None:
        parts.append(NO_DATA)
    else:
        printed = (folder / STDOUT).read_text(encoding="utf-8").strip("\n")
        parts += [f"`python recipes/{recipe.name} --quick` prints:", f"```text\n{printed}\n```"]
    parts += ["## The script", f"```python\n{recipe.read_text(encoding='utf-8')}```"]
    return "\n\n".join(parts)


def overview(recipes: list[Path], folders: Mapping[Path, Path]) -> str:
    cards = []
    for recipe in recipes:
        drawn = pictures(folders.get(recipe))
        picture = f'<img src="{drawn[0].name}" alt="">' if drawn else ""
        title = html.escape(title_and_text(recipe)[0])
        cards.append(f'<a href="{recipe.stem}.html">{picture}{title}</a>')
    return f'{INTRODUCTION}\n<div class="gallery">{"".join(cards)}</div>\n'
