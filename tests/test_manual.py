"""The demos, and every code block of the README and the docs, run as written."""

import re
import shlex
import subprocess

import pytest
from support import ROOT, environment, import_gmsh, run_python

pytestmark = pytest.mark.slow

DEMOS = sorted((ROOT / "demos").glob("*.py"))
# By a demo's first word. The others assert a known answer, and run on two ranks.
RANKS = {"floor": (1, 2), "heating": (1, 2), "line": (1, 2), "load": (1,), "oscillating": (1,)}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)
    return [code for kind, code in found if kind == language]


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


@pytest.mark.parametrize("demo", DEMOS, ids=lambda demo: demo.stem)
def test_demo_runs_and_prints_the_same_on_any_ranks(demo, tmp_path):
    if "read_mesh" in demo.read_text():
        import_gmsh()
    picture, endings = tmp_path / f"{demo.stem}.png", []
    for ranks in RANKS.get(demo.stem.split("_")[0], (2,)):
        last_line = run_python(demo, ranks=ranks, cwd=tmp_path).stdout.splitlines()[-1]
        endings.append(last_line.split()[:10])  # a table row's eleventh column is the time
        assert picture.read_bytes().startswith(b"\x89PNG")
        picture.unlink()
    assert endings[0] == endings[-1]
    assert f"pictures/{picture.name}" in (ROOT / "docs/gallery.md").read_text()


@pytest.mark.parametrize("page", pages_with("python"))
def test_python_blocks_of_a_page_make_a_script(page, tmp_path):
    """On two ranks; the notebook's check runs the tutorial on one."""
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    run_python("-W", "error::RuntimeWarning", "page.py", ranks=2, cwd=tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("page", pages_with("sh"))
def test_shell_blocks(page, tmp_path):
    for line in "".join(blocks(page, "sh")).splitlines():
        command = shlex.split(line, comments=True)
        if command == ["make", "test"]:  # which is what runs this test
            command.append("--dry-run")
        if command == ["make", "demo"]:  # its recipe, without the bootstrap
            recipe = subprocess.check_output([*command, "--dry-run", "-s"], cwd=ROOT, text=True)
            command = shlex.split(recipe.splitlines()[-1].removeprefix(".venv/bin/"))
        folder = ROOT if command[0] == "make" else tmp_path
        subprocess.run(command, cwd=folder, env=environment(), check=True, timeout=300)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_code_block_escapes_these_tests(page):
    known = sum(len(blocks(page, language)) for language in ("python", "sh"))
    text = page.read_text()
    directives = len(re.findall(r"^```\{(?:toctree|module|eval-rst)\}", text, re.MULTILINE))
    assert text.count("```") == 2 * (known + directives)


def test_theorem_table_names_code_and_tests_that_exist():
    page = (ROOT / "docs/mathematics.md").read_text()
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    names, files = re.findall(r"`(test_\w+)`", page), re.findall(r"`([\w/]+\.py)`", page)
    assert len(names) > 10 < len(files)
    assert [name for name in names if f"def {name}(" not in tests] == []
    assert [file for file in files if not (ROOT / "dolfinx_qoest" / file).exists()] == []
