"""Saving and loading states and the solvers' results."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

from ..arrays.traced import is_traced
from ..common.arguments import split_key
from ..common.types import Array, Json, Numbers, PathLike, SectorKey
from ..interface.protocols import BasisLike, LinearMap
from ..interface.results import Eigenpairs, Evolution
from ..interface.states import checked_state, from_flat, stacked, unpadded
from ..runtime.forks import require_jax
from ..runtime.meshes import user_devices
from ..runtime.transfers import split_axes
from . import archive, kept_states
from .checkpoint import write_once
from .fingerprint import differences
from .migrations import upgrade_kept_states
from .stored_form import StoredMap, StoredSpace, stored_space

# An archive's kind -> the result that it holds, and the field with states of the basis.
_RESULTS: dict[str, tuple[type[Eigenpairs | Evolution], str]] = {
    "eigsh": (Eigenpairs, "states"),
    "evolve": (Evolution, "state"),
}


def save(
    path: PathLike,
    value: Numbers | Eigenpairs | Evolution | Mapping[Any, Eigenpairs],
    basis: BasisLike | LinearMap,
) -> None:
    """Write a state, or the result of `eigsh`, `sweep` or `evolve`, to one .npz file at `path`.

    A state has shape (size,), or (k, size) for several. `basis` is their basis or an operator on
    it; for a sweep, any of its sectors. The file records the system, and stores the states in a
    form that every later release reads. An old file is replaced only once the new one is whole.
    """
    target = archive.checked_path("path", path)
    if is_traced(None if isinstance(value, Mapping) else value, basis):
        raise TypeError("save needs concrete values: call it outside jit, vmap and grad")
    # This only reads arrays, wherever they were made.
    with jax.set_mesh(None) if user_devices() else contextlib.nullcontext():
        _save(target, value, basis)


def _save(target: Path, value: object, basis: BasisLike | LinearMap) -> None:
    space, packer = stored_space(basis), _Packer()
    content: Json
    if isinstance(value, Mapping):
        if not value or not all(isinstance(result, Eigenpairs) for result in value.values()):
            raise TypeError("a dict can be saved only if it maps momenta to results of eigsh")
        sectors: list[Json] = []
        blocks = list(map(space.in_sector, value))
        for index, (key, result) in enumerate(value.items()):
            fields = packer.result("eigsh", result, blocks[index], f"sector{index}/")
            momentum, rotation = split_key(key)
            named = {"momentum": momentum} | ({} if rotation is None else {"rotation": rotation})
            sectors.append({**named, "fields": fields, **_origin(result)})
        kind, content, space = "sweep", sectors, blocks[0]
    elif isinstance(value, Eigenpairs | Evolution):
        kind = "eigsh" if isinstance(value, Eigenpairs) else "evolve"
        content = packer.result(kind, value, space, "")
    else:
        kind, content = "state", packer.states(value, space, "", "state")
    header = {"system": space.describe(), "content": content, **_origin(value)}
    if isinstance(basis, LinearMap):
        header["terms"] = cast(StoredMap, basis).describe()
    write_once(
        target,
        kind,
        header,
        itertools.chain(*packer.sources),
        space.placement.devices.spans_processes,
    )


def load(path: PathLike, basis: BasisLike | LinearMap | None = None) -> Any:
    """Read what `save` wrote. Nothing in the file is ever executed.

    States need their `basis`, or an operator on it, and come in its precision and on its devices;
    a basis of another system is refused. Without one, a result comes with None for its states.
    A file from the command line's `--output` comes as a dict of its arrays and its "header".
    """
    space = None if basis is None else stored_space(basis)
    path = archive.checked_path("path", path)
    if (path / "checkpoint.npz").is_file():
        path /= "checkpoint.npz"
    with archive.opened(path) as (kind, header, arrays):
        if kind == "checkpoint":
            raise ValueError(f"{path} is a checkpoint: to resume it, repeat the call that made it")
        try:
            return _unpack(f"{path}", kind, header, arrays, space)
        except (KeyError, IndexError) as error:
            raise ValueError(f"{path} is corrupt: its header lacks {error}") from error


def _origin(value: object) -> dict[str, Json]:
    source = value.copied_from if isinstance(value, Eigenpairs) else None
    return {} if source is None else {"copied_from": list(source)}


class _Packer:
    """Turns values into JSON that names arrays, and makes those arrays one by one afterwards."""

    def __init__(self) -> None:
        self.sources: list[Iterable[tuple[str, archive.Writable]]] = []

    def result(
        self, kind: str, result: Eigenpairs | Evolution, space: StoredSpace, prefix: str
    ) -> Json:
        packed = {}
        for name in (field.name for field in dataclasses.fields(result)):
            value = getattr(result, name)
            if name == _RESULTS[kind][1] and value is not None:
                packed[name] = self.states(value, space, prefix, name)
            elif name != "copied_from":
                packed[name] = self.tree(value, space, prefix + name)
        if isinstance(result, Evolution) and result.state is not None:
            self.sources.append(kept_states.basis_arrays(space, result.observed).items())
        return packed

    def tree(self, value: object, space: StoredSpace, name: str) -> Json:
        if isinstance(value, jax.Array) and split_axes(value):
            array = unpadded(space, value)
            self.sources.append([(name, array)])
            return {
                "array": name,
                "like states": space.placement.sharded and array.shape[-1] == space.dim,
            }
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            self.sources.append([(name, value)])
            return {"array": name}
        if isinstance(value, Mapping):
            return {
                "dict": {k: self.tree(v, space, f"{name}/{k}") for k, v in _named(value).items()}
            }
        if isinstance(value, list | tuple):
            items = [self.tree(item, space, f"{name}/{i}") for i, item in enumerate(value)]
            return {"list" if isinstance(value, list) else "tuple": items}
        if value is None or isinstance(value, int | float | str):
            return value
        raise TypeError(f"{name} is a {type(value).__name__}, which cannot be saved")

    def states(self, value: Any, space: StoredSpace, prefix: str, name: str) -> Json:
        if isinstance(value, jax.Array):
            require_jax()
        stacked = np.ndim(value) == 2
        rows = range(len(value)) if stacked else range(1)
        names = [f"{prefix}{name}/{i}" if stacked else prefix + name for i in rows]

        def source() -> Iterator[tuple[str, archive.Writable]]:
            for i in rows:
                vector = space.embed(checked_state(space, value[i] if stacked else value, name))
                yield names[i], space.to_stored(vector)
            if names:
                yield from ((f"{prefix}layout/{k}", v) for k, v in space.stored_layout().items())

        self.sources.append(source())
        return {"states": names if stacked else names[0], "layout": f"{prefix}layout/"}


def _named(mapping: Mapping[Any, object]) -> Mapping[str, object]:
    if not all(isinstance(key, str) and "/" not in key for key in mapping):
        raise TypeError(f"a saved dict needs strings without '/' as keys, got {list(mapping)}")
    return mapping


def _unpack(
    path: str,
    kind: str,
    header: dict[str, Any],
    arrays: archive.Entries,
    space: StoredSpace | None,
) -> Any:
    def require_system(space: StoredSpace | None) -> None:
        if space is None:
            return
        if found := differences(header["system"], space.describe(), of_order_one=True):
            raise ValueError(f"{path} belongs to another system than the basis: {found}")

    def result(
        kind: str, fields: Mapping[str, Json], space: StoredSpace | None, header: dict[str, Any]
    ) -> Any:
        values = {name: _tree(node, arrays, space) for name, node in fields.items()}
        if "copied_from" in header:
            values["copied_from"] = _as_tuples(header["copied_from"])
        return _RESULTS[kind][0](**values)

    if "content" not in header:
        require_system(space)
        return {"header": header, **arrays}
    content = header["content"]
    if kind == "sweep":
        results, blocks = dict[SectorKey, Eigenpairs](), []  # the blocks keep their rows alive
        for sector in content:
            momentum = sector["momentum"]
            key = _as_tuples([momentum, sector["rotation"]] if "rotation" in sector else momentum)
            blocks.append(None if space is None else space.in_sector(key))
            if not results:
                require_system(blocks[0])
            results[key] = result("eigsh", sector["fields"], blocks[-1], sector)
        return results
    require_system(space)
    if kind in _RESULTS:
        run = result(kind, content, space, header)
        if kind == "eigsh" or space is None or run.state is None:
            return run
        states = kept_states.KeptStates(path, run, space)
        if kept_states.PREFIX + "data" in arrays:
            if (change := kept_states.change_of_basis(space, arrays)) is not None:
                states.convert(change)
        elif states.complex or states.real:
            upgrade_kept_states(states, header["package_version"])
        return states.result()
    if kind != "state":
        raise ValueError(f"{path} holds a {kind!r}, which this release does not know")
    if space is None:
        raise ValueError(f"{path} holds a state, which needs its basis: call load(path, basis)")
    return _tree(content, arrays, space)


def _as_tuples(node: Json) -> Any:
    return tuple(map(_as_tuples, node)) if isinstance(node, list) else node


def _tree(node: Json, arrays: archive.Entries, space: StoredSpace | None) -> Any:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return _array(node, arrays, space)
    if "dict" in node:
        return {key: _tree(item, arrays, space) for key, item in node["dict"].items()}
    for name, container in (("list", list), ("tuple", tuple)):
        if name in node:
            return container(_tree(item, arrays, space) for item in node[name])
    names = node["states"]
    if space is None:
        return None
    layout = archive.group(arrays, node["layout"])
    if isinstance(names, str):
        return space.extract(space.from_stored(arrays.lazily(names), layout))
    return stacked(space, len(names), (space.from_stored(arrays.lazily(n), layout) for n in names))


def _array(node: Mapping[str, Any], arrays: archive.Entries, space: StoredSpace | None) -> Array:
    """A plain array. For a sharded basis, one with an entry for each state goes to the devices."""
    name = node["array"]
    if (
        space is not None
        and space.placement.sharded
        and (node.get("like states") or name == "observed")
    ):
        array = arrays.lazily(name)
        are_states = array.dtype.kind == "c" and array.shape[1:] == (space.dim,)
        if are_states or node.get("like states"):
            kind = space.dtype if are_states else jax.dtypes.canonicalize_dtype(array.dtype)
            return from_flat(space, dataclasses.replace(array, dtype=kind))
    return arrays[name][()]
