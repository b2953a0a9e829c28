"""The one file format: a NumPy .npz with a JSON header, written atomically and never pickled.

The entry `header` is a string of JSON with the keys `format` ("jaxanyons"), `format_version`,
`package_version` and `kind`, beside the writer's own. Every other entry is a plain array.
"""

import contextlib
import json
import math
import os
import struct
import threading
import tokenize
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._version import __version__
from ..common.files import atomic_write
from ..common.types import PathLike
from ..runtime.transfers import LazyArray

# `migrations.py` reads the earlier ones.
FORMAT_VERSION = 3

# What zipfile and NumPy raise on damaged bytes.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)
# The fixed part of the header before an entry of a zip file ends with two lengths of what follows.
_ZIP_HEADER = struct.Struct("<26xHH")
_CHECKED_AT_ONCE = 2**16
# NumPy parses an array's header with `ast`, which early releases of Python 3.11 cannot do in two
# threads at once (CPython issue 106905). A sweep reads its checkpoints in a thread for each device.
_PARSING = threading.Lock()
Writable: TypeAlias = ArrayLike | LazyArray


class Archive(NamedTuple):
    kind: str
    header: dict[str, Any]  # JSON, whose form depends on the kind
    arrays: "Entries"


def checked_path(name: str, path: object) -> Path:
    """A user's path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {path!r:.60}")
    if not os.fspath(path):
        raise ValueError(f"{name} must be a path, got an empty string")
    return Path(path).expanduser()


def to_json(value: object) -> str:
    """JSON text, with arrays as lists and complex numbers as [real, imaginary]."""

    def plain(item: object) -> object:
        if isinstance(item, complex):
            return [item.real, item.imag]
        if hasattr(item, "tolist"):
            return item.tolist()
        raise TypeError(f"a {type(item).__name__} cannot be stored")

    return json.dumps(value, default=plain)


def write(
    path: PathLike,
    kind: str,
    header: Mapping[str, object],
    arrays: Mapping[str, Writable] | Iterable[tuple[str, Writable]],
) -> None:
    """Write an archive. From an iterator of (name, array), only one array is held at a time."""
    stamp = {
        "format": "jaxanyons",
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "kind": kind,
    }
    text = to_json({**header, **stamp})
    # A checkpoint must outlast a kill at any moment, and a hard link to one is a backup of it.
    writing = atomic_write(checked_path("path", path), every_name=kind != "checkpoint")
    with writing as file, zipfile.ZipFile(file, "w") as bundle:

        def add(name: str, array: Writable) -> None:
            with bundle.open(f"{name}.npy", "w", force_zip64=True) as entry:
                if not isinstance(array, LazyArray):
                    np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)
                    return
                form = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(entry, form)
                for block in array.blocks():
                    entry.write(block.view(np.uint8).data)

        add("header", text)
        for name, array in arrays.items() if isinstance(arrays, Mapping) else arrays:
            add(name, array)
            del array  # before the iterator makes the next one


def _damaged(path: Path, cause: object) -> ValueError:
    return ValueError(
        f"{path} is truncated, corrupt or not a jaxanyons file ({cause}). It was left as it is."
    )


class Entries(Mapping[str, np.ndarray]):
    """The arrays of an open archive. Each is read, and its checksum verified, on request."""

    def __init__(self, path: Path, file: IO[bytes], bundle: zipfile.ZipFile) -> None:
        self._path, self._file, self._bundle = path, file, bundle
        names = (name.removesuffix(".npy") for name in bundle.namelist() if name.endswith(".npy"))
        self._names = dict.fromkeys(name for name in names if name != "header")

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    @contextlib.contextmanager
    def _entry(self, name: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], bool, np.dtype]]:
        """An entry at its first number; its shape, whether that is in Fortran order, and dtype."""
        npy = np.lib.format
        try:
            info = self._bundle.getinfo(f"{name}.npy")
            with self._bundle.open(info) as entry:
                first = npy.read_magic(entry) == (1, 0)
                describe = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                with _PARSING:
                    shape, transposed, dtype = describe(entry)
                if dtype.hasobject:
                    raise ValueError(f"{name} holds Python objects, which are never loaded")
                # This also makes the read reach the end, where the checksum is tested.
                if entry.tell() + math.prod(shape) * dtype.itemsize != info.file_size:
                    raise ValueError(f"{name} has the wrong length")
                yield entry, shape, transposed, dtype
        except _DAMAGE as error:
            raise _damaged(self._path, error) from error

    def __getitem__(self, name: str) -> np.ndarray:
        with self._entry(name) as (entry, *_):
            entry.seek(0)
            with _PARSING:
                return np.lib.format.read_array(entry, allow_pickle=False)

    def lazily(self, name: str) -> LazyArray:
        """An array that stays on disk, and can be read in any order while the archive is open."""
        with self._entry(name) as (entry, shape, transposed, dtype):
            info, before = self._bundle.getinfo(f"{name}.npy"), entry.tell()
            is_plain = info.compress_type == zipfile.ZIP_STORED and not transposed
            while is_plain and entry.read(_CHECKED_AT_ONCE):
                pass
        if not is_plain:
            return LazyArray.of(self[name])
        # To seek within an entry, zipfile would read all that comes before.
        self._file.seek(info.header_offset)
        before += sum(_ZIP_HEADER.unpack(self._file.read(_ZIP_HEADER.size))) + self._file.tell()

        def read(start: int, stop: int) -> np.ndarray:
            self._file.seek(before + start * dtype.itemsize)
            return np.fromfile(self._file, dtype, stop - start)

        return LazyArray(shape, dtype, read)


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[Archive]:
    """An archive whose arrays stay on disk until they are asked for."""
    source = checked_path("path", path)
    with source.open("rb") as file:
        try:
            bundle = zipfile.ZipFile(file)
        except _DAMAGE as error:
            raise _damaged(source, error) from error
        arrays = Entries(source, file, bundle)
        text = arrays["header"]
        try:
            header = json.loads(text.item())
            if header["format"] != "jaxanyons":
                raise ValueError("its header names another format")
            version, kind = int(header["format_version"]), str(header["kind"])
        except _DAMAGE as error:
            raise _damaged(source, error) from error
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{source} has format version {version}, from jaxanyons "
                f"{header.get('package_version')}, but this release ({__version__}) reads only up "
                f"to version {FORMAT_VERSION}. Upgrade jaxanyons."
            )
        yield Archive(kind, header, arrays)


def group(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    """The arrays whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
