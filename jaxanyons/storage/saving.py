"""Saving and loading states and the solvers' results."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._interface import OperatorLike, linear_map, vector_space
from .._results import Eigenpairs, Evolution
from .._states import checked_state, stacked
from . import archive
from .checkpoint import write_once
from .fingerprint import differences

# An archive's kind -> the result that it holds, and the field with states of the basis.
_RESULTS: dict[str, tuple[Any, str]] = {
    "eigsh": (Eigenpairs, "states"),
    "evolve": (Evolution, "state"),
}


def save(path: str | os.PathLike[str], value: Any, basis: Any) -> None:
    """Write a state, or the result of `eigsh`, `sweep` or `evolve`, to one .npz file at `path`.

    A state has shape (dim,), or (k, dim) for several. `basis` is their basis or an operator on
    it; for a sweep, any of its sectors. The file records the system, and stores the states in a
    form that every later release reads. An old file is replaced only once the new one is whole.
    """
    target = archive.checked_path("path", path)
    given, basis = basis, vector_space(basis)
    packer = _Packer()
    content: Any
    if isinstance(value, Mapping):
        if not value or not all(isinstance(result, Eigenpairs) for result in value.values()):
            raise TypeError("a dict can be saved only if it maps momenta to results of eigsh")
        kind, content = "sweep", []
        for index, (momentum, result) in enumerate(value.items()):
            fields = packer.result("eigsh", result, basis.in_sector(momentum), f"sector{index}/")
            content.append({"momentum": momentum, "fields": fields})
        basis = basis.in_sector(next(iter(value)))
    else:
        kind = next((k for k, (type_, _) in _RESULTS.items() if isinstance(value, type_)), "state")
        if kind == "state":
            content = packer.states(value, basis, "", "state")
        else:
            content = packer.result(kind, value, basis, "")
    header = {"system": basis.describe(), "content": content}
    if isinstance(given, OperatorLike):
        header["terms"] = linear_map(given).describe()
    write_once(target, kind, header, packer.arrays(), basis.spans_processes)


def load(path: str | os.PathLike[str], basis: Any = None) -> Any:
    """Read what `save` wrote. Nothing in the file is ever executed.

    States need their `basis`, or an operator on it, and come in its precision and on its devices;
    a basis of another system is refused. Without one, a result comes with None for its states.
    A file from the command line's `--output` comes as a dict of its arrays and its "header".
    """
    if basis is not None:
        basis = vector_space(basis)
    path = archive.checked_path("path", path)
    if (path / "checkpoint.npz").is_file():
        path /= "checkpoint.npz"
    with archive.opened(path) as (kind, header, arrays):
        if kind == "checkpoint":
            raise ValueError(f"{path} is a checkpoint: to resume it, repeat the call that made it")
        try:
            return _unpack(f"{path}", kind, header, arrays, basis)
        except (KeyError, IndexError) as error:
            raise ValueError(f"{path} is corrupt: its header lacks {error}") from error


class _Packer:
    """Turns values into JSON that names arrays, and makes those arrays one by one afterwards."""

    def __init__(self) -> None:
        self._sources: list[Callable[[], Iterator[tuple[str, Any]]]] = []

    def arrays(self) -> Iterator[tuple[str, Any]]:
        for source in self._sources:
            yield from source()

    def result(self, kind: str, result: Any, basis: Any, prefix: str) -> dict[str, Any]:
        packed = {}
        for name in (field.name for field in dataclasses.fields(result)):
            value = getattr(result, name)
            if name == _RESULTS[kind][1] and value is not None:
                packed[name] = self.states(value, basis, prefix, name)
            else:
                packed[name] = self.tree(value, prefix + name)
        return packed

    def tree(self, value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            self._sources.append(lambda: iter([(name, value)]))
            return {"array": name}
        if isinstance(value, Mapping):
            return {"dict": {k: self.tree(v, f"{name}/{k}") for k, v in _named(value).items()}}
        if isinstance(value, list | tuple):
            items = [self.tree(item, f"{name}/{i}") for i, item in enumerate(value)]
            return {"list" if isinstance(value, list) else "tuple": items}
        if value is None or isinstance(value, int | float | str):
            return value
        raise TypeError(f"{name} is a {type(value).__name__}, which cannot be saved")

    def states(self, value: Any, basis: Any, prefix: str, name: str) -> Any:
        stacked = np.ndim(value) == 2
        rows = range(len(value)) if stacked else range(1)
        names = [f"{prefix}{name}/{i}" if stacked else prefix + name for i in rows]

        def source() -> Iterator[tuple[str, Any]]:
            for i in rows:
                vector = basis.embed(checked_state(basis, value[i] if stacked else value, name))
                yield names[i], basis.to_stored(vector)
            if names:
                yield from ((f"{prefix}layout/{k}", v) for k, v in basis.stored_layout().items())

        self._sources.append(source)
        return {"states": names if stacked else names[0], "layout": f"{prefix}layout/"}


def _named(mapping: Mapping[Any, Any]) -> Mapping[str, Any]:
    if not all(isinstance(key, str) and "/" not in key for key in mapping):
        raise TypeError(f"a saved dict needs strings without '/' as keys, got {list(mapping)}")
    return mapping


def _unpack(
    path: str, kind: str, header: dict[str, Any], arrays: Mapping[str, np.ndarray], basis: Any
) -> Any:
    def require_system(basis: Any) -> None:
        if basis is None:
            return
        if found := differences(header["system"], basis.describe(), of_order_one=True):
            raise ValueError(f"{path} belongs to another system than the basis: {found}")

    def result(kind: str, fields: Mapping[str, Any], basis: Any) -> Any:
        return _RESULTS[kind][0](**{k: _tree(v, arrays, basis) for k, v in fields.items()})

    if "content" not in header:
        require_system(basis)
        return {"header": header, **arrays}
    content = header["content"]
    if kind == "sweep":
        results: dict[Any, Eigenpairs] = {}
        for sector in content:
            momentum = tuple(sector["momentum"])
            block = None if basis is None else basis.in_sector(momentum)
            if not results:
                require_system(block)
            results[momentum] = result("eigsh", sector["fields"], block)
        return results
    require_system(basis)
    if kind in _RESULTS:
        return result(kind, content, basis)
    if kind != "state":
        raise ValueError(f"{path} holds a {kind!r}, which this release does not know")
    if basis is None:
        raise ValueError(f"{path} holds a state, which needs its basis: call load(path, basis)")
    return _tree(content, arrays, basis)


def _tree(node: Any, arrays: Mapping[str, np.ndarray], basis: Any) -> Any:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]][()]
    if "dict" in node:
        return {key: _tree(item, arrays, basis) for key, item in node["dict"].items()}
    for name, container in (("list", list), ("tuple", tuple)):
        if name in node:
            return container(_tree(item, arrays, basis) for item in node[name])
    names = node["states"]
    if basis is None:
        return None
    layout = archive.group(arrays, node["layout"])
    if isinstance(names, str):
        return basis.extract(basis.from_stored(arrays[names], layout))
    rows = [basis.extract(basis.from_stored(arrays[name], layout)) for name in names]
    return stacked(rows, basis.dtype)
