"""The manual's examples and the notebooks run, and its reference and gallery are complete."""

import importlib
import inspect
import os
import re
from pathlib import Path

import pytest

import l0torch as l0
from l0torch.cli.arguments import build_parser
from tests.helpers import blurred, colour, grey

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    l0.write_image("photos/one.png", grey(80))
    l0.write_image("blurred.png", blurred(colour(48), l0.Blur.gaussian(1.5)), depth=8)
    names = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)


def test_shell_examples_are_valid_commands():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [match[1] for line in lines if (match := re.search(r"(?:^| )l0torch ([^#]+)", line))]
    assert len(commands) > 8
    for command in commands:
        build_parser().parse_args(command.split())


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_named_source_files_exist():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        paths = re.findall(r"`(\w+/[\w/-]+\.(?:pyi?|json|safetensors))`", text)
        paths += [
            f"{name.replace('.', '/')}.py" for name in re.findall(r"`(scripts[.\w]+\w)[ `]", text)
        ]
        for path in paths:
            assert (ROOT / path).exists() or (ROOT / "l0torch" / path).exists(), (
                f"{page.name}: {path}"
            )


def test_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name}) |" not in readme] == []


@pytest.mark.parametrize("module", ["l0torch", "l0torch.training", "l0torch.transforms"])
def test_every_public_name_is_in_the_reference(module):
    pages = sorted(ROOT.glob("docs/reference/*.rst"))
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    rows = re.findall(r"^   (?:~[\w.]+\.)?(\w+)$", text, re.MULTILINE)
    entries = re.findall(
        r"^\.\. auto(?:class|data|exception|function):: (\w+)$", text, re.MULTILINE
    )
    package = importlib.import_module(module)
    names = {name for name in package.__all__ if not inspect.ismodule(getattr(package, name))}
    aliases = {name for name in names if getattr(getattr(package, name), "__name__", name) != name}
    assert names - aliases - set(rows) == set(), "These have no row in a summary table."
    assert names - set(entries) == set(), "These have no entry."
    assert [name for name in names if not getattr(package, name).__doc__] == []


def test_gallery_shows_every_notebook():
    gallery = (ROOT / "docs" / "gallery.rst").read_text(encoding="utf-8")
    shown = re.findall(r"\.\. example:: (\w+)", gallery)
    assert sorted(shown) == sorted(path.stem for path in ROOT.glob("notebooks/*.ipynb"))


@pytest.fixture(scope="module")
def client():
    """The notebooks share a kernel, since importing PyTorch takes longer than running one."""
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    client = nbclient.NotebookClient(nbformat.v4.new_notebook(), timeout=600)
    with client.setup_kernel(cwd=ROOT / "notebooks", env={**os.environ, "L0TORCH_SHORT": "1"}):
        yield client


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebooks_run_and_draw(path, client):
    nbformat = pytest.importorskip("nbformat")

    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    client.nb = notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    # Delete the last notebook's names. A plain %reset also collects garbage, which takes a second.
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset_selective -f ."))
    for index, cell in enumerate(notebook.cells):
        client.execute_cell(cell, index)
    assert pictures(notebook) == stored > 0
