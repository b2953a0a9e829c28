"""Runs docs/tutorial.md, renews the results that it shows, and writes the notebook from it.

A step is a Python block. A `text` block right after it is what it prints, and a picture in
figures/tutorial after that is what it draws.
"""

import base64
import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

DOCS = Path(__file__).resolve().parents[1]
PAGE, NOTEBOOK = DOCS / "tutorial.md", DOCS / "tutorial.ipynb"
_STEP = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n.*?^```\n)?"
    r"(?P<picture>\n!\[[^\]]*\]\((?P<file>figures/tutorial/[^)]+)\)\n)?",
    re.MULTILINE | re.DOTALL,
)
_INSTALLING = re.compile(r"^## Installing\n.*?(?=^## )", re.MULTILINE | re.DOTALL)
_ON_COLAB = """## Installing

On Colab, choose a GPU runtime first. Set `SOURCE` to the path of a clone, a git URL, or the URL of
a zip or a wheel. The JAX that is already installed is kept.

```python
{}```

"""


def with_results(page: str, folder: Path) -> str:
    """The page with what each step prints now. Its pictures go below `folder`."""
    namespace: dict[str, object] = {}

    def run(step: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(step["code"], namespace)
        if len(plt.get_fignums()) != bool(step["file"]):
            raise ValueError(f"the page must show the one picture that this draws:\n{step['code']}")
        if step["file"]:
            (folder / step["file"]).parent.mkdir(parents=True, exist_ok=True)
            plt.savefig(folder / step["file"], dpi=80, bbox_inches="tight")
            plt.close()
        output = printed.getvalue() and f"\n```text\n{printed.getvalue()}```\n"
        return f"```python\n{step['code']}```\n{output}{step['picture'] or ''}"

    return _STEP.sub(run, page)


def _standing_alone(text: str) -> str:
    """A notebook cannot reach the manual, so it holds its diagrams, and names the other pages."""

    def replace(link: re.Match[str]) -> str:
        is_picture, words, target = link.groups()
        if not is_picture:
            return f"{words} (`docs/{target.partition('#')[0]}`)"
        data = base64.b64encode((DOCS / target).read_bytes()).decode()
        return f"![{words}](data:image/png;base64,{data})"

    return re.sub(r"(!?)\[([^\]]*)\]\((?!https?:)([^)]+)\)", replace, text.strip())


def notebook(page: str) -> nbformat.NotebookNode:
    setup = Path(__file__).with_name("colab_setup.py").read_text(encoding="utf-8")
    page, cells, start = _INSTALLING.sub(lambda _: _ON_COLAB.format(setup), page), [], 0
    for step in _STEP.finditer(page):
        cells.append(new_markdown_cell(_standing_alone(page[start : step.start()])))
        cells.append(new_code_cell(step["code"].strip()))
        start = step.end()
    cells.append(new_markdown_cell(_standing_alone(page[start:])))
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"  # in place of a random one, so that the file stays the same
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    metadata = {"kernelspec": kernel, "accelerator": "GPU"}
    return new_notebook(cells=[cell for cell in cells if cell.source], metadata=metadata)


if __name__ == "__main__":
    plt.switch_backend("agg")  # so that no step waits for its window
    renewed = with_results(PAGE.read_text(encoding="utf-8"), DOCS)
    PAGE.write_text(renewed, encoding="utf-8")
    nbformat.write(notebook(renewed), NOTEBOOK)
