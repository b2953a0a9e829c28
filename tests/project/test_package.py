"""The package's shape: its layers, its public names and its installation."""

import ast
import os
import re
import subprocess
import sys
import tomllib
import zipfile

import pytest
from places import ROOT

import jaxanyons as ja

LAYERS = [
    "common",
    "runtime",
    "arrays",
    "interface",
    "kernels",
    "models",
    "lattices",
    "fusion",
    "configurations",
    "symmetry",
    "space",
    "tables",
    "operators",
    "storage",
    "solvers",
    "analysis",
    "cli",
]
# Lattices know no charges, fusion spaces no sites, and the rest no anyons.
BLIND_TO = {
    "lattices": {"models"},
    "fusion": {"lattices"},
    "storage": set(LAYERS[4:13]),
    "solvers": set(LAYERS[4:13]),
}
# These two work on sectors, beside the solvers and the files that know none.
KNOW_SECTORS = {"sweep.py", "migrations.py"}


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module, level = getattr(node, "module", None), getattr(node, "level", 0)
            names = [module] if module else [alias.name for alias in node.names]
            assert level or not any(name.startswith("jaxanyons") for name in names), path
            if level == len(path.relative_to(ROOT).parts) - 1:
                yield from (name.split(".")[0] for name in names)


def test_imports_go_one_way():
    edges = set()
    for path in (ROOT / "jaxanyons").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1] if path.name != "__main__.py" else "cli"
        allowed = set(LAYERS[: LAYERS.index(own) + 1] if own in LAYERS else [])
        used = set(imported_layers(path)) & set(LAYERS)
        if path != ROOT / "jaxanyons" / "__init__.py":
            assert used <= allowed - BLIND_TO.get(
                None if path.name in KNOW_SECTORS else own, set()
            ), path
        edges |= {(own, layer) for layer in used}
    assert ("operators", "space") in edges


def test_the_map_for_contributors_has_every_folder_in_order():
    page = (ROOT / "docs" / "contributing.md").read_text()
    assert re.findall(r"^\| `(\w+)/` \|", page, re.M) == ["jaxanyons", *LAYERS]
    package = ROOT / "jaxanyons"
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(LAYERS)
    assert {path.stem for path in package.glob("*.py")} == {"__init__", "__main__", "_version"}
    for name in re.findall(r"`([\w/]+\.(?:py|h|cc))`", page):
        assert (ROOT / name).exists() or any(ROOT.glob(f"[jt]*/**/{name}")), name


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    for module in (ja, ja.models, ja.lattices, ja.plots):
        for name in module.__all__:
            assert getattr(module, name) is not None
            assert re.search(rf"[`.]{name}\b", reference), name


def environment(folder, *requirements):
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([folder / "bin" / "pip", "install", "--quiet", *requirements], check=True)
    return folder / "bin"


def oldest_jax():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return [line.replace(">=", "==") for line in dependencies if line.startswith("jax")]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_runs_after_installing(source, tmp_path):
    """And an old JAX that was there before, as on Colab, stays."""
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "-o", tmp_path, ROOT], check=True)
        (target,) = tmp_path.glob("*.whl")
        assert "jaxanyons/py.typed" in zipfile.ZipFile(target).namelist()
    present = oldest_jax() if source == "wheel" else ["pip"]
    scripts = environment(tmp_path / "environment", *present)
    subprocess.run([scripts / "pip", "install", "--quiet", target], check=True)
    frozen = subprocess.check_output([scripts / "pip", "freeze", "--all"], text=True)
    assert all(requirement in frozen for requirement in present)
    job = "spectrum --model fibonacci --lattice 7x7 --anyons 2 --momentum 0,0 --levels 4"
    clean = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    output = subprocess.check_output([scripts / "jaxanyons", *job.split()], cwd=tmp_path, env=clean)
    assert b"-7.7313868620" in output


def test_no_layer_touches_the_underscore_attributes_of_another():
    defined, used = {}, {}
    for path in (ROOT / "jaxanyons").rglob("*.py"):
        layer = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef):
                defined.setdefault(layer, set()).add(node.name)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                defined.setdefault(layer, set()).add(node.target.id)
            elif isinstance(node, ast.Attribute) and re.fullmatch(r"_[a-z]\w*", node.attr):
                own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
                (defined if own else used).setdefault(layer, set()).add(node.attr)
    named_tuples = {"_replace", "_asdict", "_fields", "_make"}
    assert "_build" in used["models"]
    for layer, names in used.items():
        assert not names - defined.get(layer, set()) - named_tuples, layer
