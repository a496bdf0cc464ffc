"""Remake the pictures that are committed, which show on a git host: `scripts/docs pictures`."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from demo_runs import ROOT, picture, run_if_stale

#: The pages whose own code draws their picture.
DRAWN = {"README.md": "crack.png", "docs/tutorial.md": "tutorial.png"}
#: The demos that the README shows side by side.
SHOWN = ("branching", "kalthoff_winkler", "hyperelasticity")


def save_row(pictures: list[Path], height: int, name: str) -> None:
    """Put pictures side by side in a small file in docs/."""
    images = [Image.open(path).convert("RGB") for path in pictures]
    images = [image.resize((image.width * height // image.height, height), Image.LANCZOS) for image in images]
    row, left = Image.new("RGB", (sum(image.width for image in images), height)), 0
    for image in images:
        row.paste(image, (left, 0))
        left += image.width
    row.quantize(256).save(ROOT / "docs" / name, optimize=True)


def remake_pictures() -> None:
    """Run the pages and the demos, and shrink what they draw."""
    for page, name in DRAWN.items():
        code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S))
        with tempfile.TemporaryDirectory() as folder:
            shutil.copy(ROOT / "docs" / "bracket.msh", folder)
            subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
            save_row([Path(folder, name)], 480, name)
    demos = [ROOT / "demos" / f"{name}.py" for name in SHOWN]
    for demo in demos:
        run_if_stale(demo)
    save_row([picture(demo) for demo in demos], 400, "gallery.png")
