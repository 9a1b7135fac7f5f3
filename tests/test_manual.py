"""The code in the README, the manual and the tutorials runs."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
import torch
from pymor.core.logger import log_levels

from tutorials.execute import executed

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"\de-\d+")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))


def text(page):
    return page.read_text(encoding="utf-8")


def code(page):
    """A page's blocks in order, except that one which writes example files comes first."""
    blocks = BLOCK.findall(text(page))
    return "\n".join(sorted(blocks, key=lambda block: not block.startswith("# Write example files")))


@pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning", "error::gps_torch.rom.ToleranceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text(page))], ids=lambda p: p.name)
def test_a_pages_code_runs_from_top_to_bottom(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GPS_TORCH_DATA", raising=False)
    exec(compile(code(page), page.name, "exec"), {"__name__": "page"})
    printed = capsys.readouterr().out
    assert not re.search(r"\bnan\b", printed)
    if page.name == "README.md":  # It shows its output, to one digit.
        (shown,) = re.findall(r"^```text\n(.*?)^```$", text(page), re.MULTILINE | re.DOTALL)
        assert NUMBER.sub("", printed) == NUMBER.sub("", shown)
        numbers = [[float(number) for number in NUMBER.findall(output)] for output in (printed, shown)]
        assert all(0.5 <= a / b <= 2 for a, b in zip(*numbers, strict=True)), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https:)([^)#]+)", text(page))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page_and_notebook():
    wanted = [path.relative_to(ROOT).as_posix() for path in PAGES[1:] + NOTEBOOKS if path.stem != "index"]
    assert len(NOTEBOOKS) == 9
    assert [name for name in wanted if name not in text(PAGES[0])] == []


def figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.fixture
def own_settings():
    """A notebook sets these for good."""
    dtype = torch.get_default_dtype()
    with plt.rc_context({"figure.max_open_warning": 0}), log_levels({"pymor": "ERROR"}):
        plt.close("all")
        yield
        plt.close("all")
    torch.set_default_dtype(dtype)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.usefixtures("own_settings", "few_draws")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_runs_and_draws_the_figures_that_it_is_stored_with(path, tmp_path, monkeypatch):
    """It runs in this process, since a kernel takes longer to start than most of them to run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: None)
    stored = nbformat.read(path, as_version=4)
    cells = [cell for cell in stored.cells if cell.cell_type == "code"]
    exec(compile("\n".join(cell.source for cell in cells), path.name, "exec"), {"__name__": "tutorial"})
    assert len(plt.get_fignums()) == figures(stored) > 0
    assert not any(cell.metadata or "ignore" in cell.source for cell in cells)


def test_executing_a_notebook_cleans_it_and_refuses_a_warning(tmp_path):
    def run(source):
        kernel = {"name": "python3", "display_name": "Python 3"}
        notebook = nbformat.v4.new_notebook(
            cells=[nbformat.v4.new_code_cell(source)], metadata={"kernelspec": kernel}
        )
        nbformat.write(notebook, tmp_path / "one.ipynb")
        return executed(tmp_path / "one.ipynb")

    (cell,) = run("print(6 * 7)").cells
    assert (cell.outputs[0].text, cell.metadata) == ("42\n", {})
    with pytest.raises(RuntimeError, match="shows a warning"):
        run("import warnings; warnings.warn('careful')")
