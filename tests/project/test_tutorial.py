"""The tutorial shows what its code does, and the notebook and the diagrams follow from it."""

import code
import runpy

import matplotlib.pyplot as plt
import pytest
from places import ROOT

nbformat = pytest.importorskip("nbformat")
NotebookClient = pytest.importorskip("nbclient").NotebookClient
SITE = ROOT / "docs" / "site"
TOOL = runpy.run_path(str(SITE / "tutorial.py"))
PAGE = TOOL["PAGE"].read_text(encoding="utf-8")


def test_the_notebook_is_made_from_the_page():
    assert nbformat.read(TOOL["NOTEBOOK"], 4) == TOOL["notebook"](PAGE), "run `make tutorial`"


@pytest.mark.long
def test_the_notebook_prints_and_draws_what_the_page_shows(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    notebook = nbformat.read(TOOL["NOTEBOOK"], 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.text for output in outputs if output.get("name") == "stdout")
    assert printed == "".join(block.split("```")[0] for block in PAGE.split("```text\n")[1:])
    pictures = sum("image/png" in output.get("data", {}) for output in outputs)
    assert pictures == PAGE.count("](figures/tutorial/")
    # The semion's phase, φ⁻² and φ⁻⁴, Table I of arXiv:2206.14730, and R[τ,τ,1] / R[τ,τ,τ].
    for known in ("exp(0.5 iπ)", "0.382 0.146", "(0, 1) -7.2514", "J = 0.6000 π"):
        assert known in printed


def test_each_step_can_be_pasted_into_the_prompt():
    """There a loop needs a blank line after it, and has none inside."""
    prompt = code.InteractiveConsole()
    prompt.runcode = lambda _: None
    prompt.showsyntaxerror = lambda *_, **__: pytest.fail(f"at {prompt.buffer[-1]}")
    for block in PAGE.split("```python\n")[1:]:
        for line in block.split("```")[0].split("\n"):
            prompt.push(line)


def test_results_are_renewed(tmp_path):
    plt.close("all")
    step = "```python\nimport matplotlib.pyplot as plt\nplt.plot([1])\nprint(1 + 1)\n```\n"
    picture = "\n![A dot](figures/tutorial/dot.png)\n"
    renewed = TOOL["with_results"](f"{step}\n```text\n3\n```\n{picture}\nMore.\n", tmp_path)
    assert renewed == f"{step}\n```text\n2\n```\n{picture}\nMore.\n"
    assert (tmp_path / "figures" / "tutorial" / "dot.png").is_file()
    with pytest.raises(ValueError, match="must show the one picture"):
        TOOL["with_results"](step, tmp_path)
    plt.close("all")


def test_every_diagram_draws_and_is_shown():
    physics = (ROOT / "docs" / "physics.md").read_text(encoding="utf-8")
    for draw in runpy.run_path(str(SITE / "diagrams.py"))["DIAGRAMS"]:
        draw().canvas.draw()
        assert f"](figures/{draw.__name__}.png)" in physics
    plt.close("all")


@pytest.mark.parametrize(
    ("source", "prefix"),
    [
        ("https://example.org/jaxanyons/archive/main.zip", ""),
        ("https://example.org/jaxanyons-0.3.0.tar.gz?download=1", ""),
        ("https://example.org/jaxanyons", "git+"),
        ("git+https://example.org/jaxanyons", ""),
        ("clones/jaxanyons", ""),
    ],
)
def test_the_notebook_hands_pip_its_source(source, prefix, monkeypatch):
    commands = []
    monkeypatch.setattr("subprocess.run", lambda command, check: commands.append(command))
    setup = nbformat.read(TOOL["NOTEBOOK"], 4).cells[1].source
    exec(setup.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
    assert [command[-1] for command in commands] == [prefix + source]
