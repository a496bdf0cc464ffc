"""The code in the README and the docs runs, and their links lead somewhere."""

import re
import shutil
from pathlib import Path

import pytest

import nom_firedrake as nom

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))


@pytest.mark.filterwarnings("error:This weak form")
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_the_code_runs_and_writes_the_files_that_it_names(page, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "docs", tmp_path / "docs"))
    exec(compile(code_of(page), page.name, "exec"), {})
    assert all(Path(name).exists() for name in re.findall(r'"([\w/]+\.(?:png|vtu|pvd|csv|h5))"', code_of(page)))


def test_links_lead_to_files_and_the_readme_lists_every_page():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page, link)
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])


def test_the_api_page_has_every_public_name():
    assert set(re.findall(r"`(\w+)[(`]", (ROOT / "docs" / "api.md").read_text())) >= set(nom.__all__)
