"""Every example in the docs runs, and the generated page is current."""

import importlib.metadata
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from scgw_kernel.settings.input_file import load_input
from scgw_kernel.system.system import System
from tests.support import warm

ROOT = Path(__file__).parents[2]
# Its tutorial and examples are those of commit e2216b1.
RELEASE = ROOT / "tests" / "formats" / "v1"
# The other pages build on the tutorial's profile and files.
PAGES = sorted(
    [*(ROOT / "docs").glob("*.md"), ROOT / "README.md"], key=lambda page: (page.stem != "tutorial", page.stem)
)


@pytest.mark.long
@pytest.mark.parametrize(
    "pages, examples", [(PAGES, ROOT), ([RELEASE / "tutorial.md"], RELEASE)], ids=["now", "release"]
)
def test_examples_in_the_pages(tmp_path, pages, examples):
    (tmp_path / "examples").symlink_to(examples / "examples")
    commands = {"sh": ["bash", "-e", "block"], "python": [sys.executable, "block"], "toml": ["scgw", "check", "block"]}
    blocks = [
        (page.name, *block)
        for page in pages
        for block in re.findall(r"(?ms)^```(sh|python|toml)\n(.*?)^```", page.read_text())
    ]
    assert len(blocks) > 5
    for page, language, text in blocks:
        (tmp_path / "block").write_text(text)
        done = subprocess.run(
            commands[language],
            cwd=tmp_path,
            env=warm.environment("scgw", "verdi", "aiida-scgw") | {"AIIDA_PATH": str(tmp_path)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{page}:\n{text}\n{done.stdout}\n{done.stderr}"


@pytest.mark.parametrize("path", sorted((ROOT / "examples" / "paper").glob("*.toml")), ids=lambda path: path.stem)
def test_the_papers_inputs_are_valid(path):
    system = System.build(load_input(path))
    assert len(system.mesh.group.spatial) in (24, 48) and len(system.mesh) == 216


def test_the_reference_is_current():
    tool = runpy.run_path(str(ROOT / "tools" / "write_reference.py"))
    assert tool["TARGET"].read_text() == tool["reference"](), "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?s)```.*?```|`[^`]*`", "", page.read_text())
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], (
                f"{file}#{anchor}"
            )


def test_the_site_builds_with_a_search_index(tmp_path):
    done = subprocess.run(["mkdocs", "build", "--site-dir", tmp_path], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    entries = json.loads((tmp_path / "search" / "search_index.json").read_text())["docs"]
    assert len({entry["location"].split("#")[0] for entry in entries}) == len(PAGES)


def test_the_metadata_follows_the_aiida_registry():
    package = importlib.metadata.distribution("aiida-scgw")
    classifiers, plugins = package.metadata.get_all("Classifier"), package.entry_points
    assert "Framework :: AiiDA" in classifiers and any(own.startswith("Development Status") for own in classifiers)
    assert "aiida" in package.metadata["Keywords"] and package.metadata["Author"]
    assert any(re.match("aiida-core.*>=", requirement) for requirement in package.requires)
    for plugin in (own for own in plugins if own.group.startswith("aiida.")):
        assert plugin.name.split(".")[0] == "scgw" and plugin.load().__doc__
