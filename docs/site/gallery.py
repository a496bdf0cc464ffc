"""The gallery: a page for each file in demos/, with the picture and the line from its last run."""

import ast
import re
import shutil
from pathlib import Path

from demo_runs import DEMOS, picture, printed, run_if_stale

#: The sections, in order. A demo stands in the last one whose pattern is in its source.
SECTIONS = {
    "Partial differential equations": "",
    "Cracks": r"add_crack|cracks=",
    "Peridynamics and nonlocal models": r"nom\.(models|dB)",
}


def write_page(demo: Path, folder: Path) -> str:
    """Write a demo's page, and give its title."""
    source = demo.read_text(encoding="utf-8")
    tree = ast.parse(source)
    title, _, text = ast.get_docstring(tree).partition("\n")
    title, code = title.rstrip("."), "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    for path in (demo, picture(demo)):
        shutil.copy(path, folder)
    (folder / f"{demo.stem}.md").write_text(
        f"# {title}\n{text}\n\n"
        f'<img src="{demo.stem}.png" alt="{title}" class="result">\n\n'
        f"```python\n{code}\n```\n\n"
        f"`scripts/run demos/{demo.name}` draws the picture, and prints:\n\n"
        f"```text\n{printed(demo).read_text(encoding='utf-8')}```\n\n"
        f"Download [{demo.name}]({demo.name}).\n",
        encoding="utf-8",
    )
    return title


def write_gallery(folder: Path) -> None:
    """Write the demos' pages and their index. Poisson's equation, the simplest, comes first."""
    folder.mkdir()
    cards: dict[str, list[str]] = {section: [] for section in SECTIONS}
    names: dict[str, list[str]] = {section: [] for section in SECTIONS}
    for demo in sorted(DEMOS, key=lambda demo: demo.stem != "poisson"):
        run_if_stale(demo)
        source = demo.read_text(encoding="utf-8")
        *_, section = (name for name, pattern in SECTIONS.items() if re.search(pattern, source))
        cards[section].append(f"- [![]({demo.stem}.png){write_page(demo, folder)}]({demo.stem}.md)\n")
        names[section].append(f"{demo.stem}\n")
    index = "# Gallery\n\nEach demo solves one problem and compares with a known answer. Copy the nearest to yours.\n"
    for section in SECTIONS:
        index += f"\n## {section}\n\n```{{container}} gallery\n{''.join(cards[section])}```\n"
        index += f"\n```{{toctree}}\n:hidden:\n\n{''.join(names[section])}```\n"
    (folder / "index.md").write_text(index, encoding="utf-8")
