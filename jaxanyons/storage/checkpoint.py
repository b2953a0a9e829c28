"""Saving a solver's progress, so that the same call resumes it.

A checkpoint is a folder with the archive `checkpoint.npz`, and for a sweep one more archive for
each sector. A save replaces its archive in one step, so a kill at any moment leaves a whole one.
"""

import collections
import contextlib
import copy
import re
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Self, cast

import jax
import numpy as np

from ..common.arguments import real, split_key
from ..common.types import Json, PathLike, SectorKey
from ..interface.protocols import LinearMap
from ..runtime.signals import HeldSignals
from ..runtime.transfers import LazyArray, from_all, split_axes
from . import archive, migrations
from .fingerprint import differences, term_differences
from .lock import locked
from .stored_form import StoredMap

DEFAULT_INTERVAL = 600.0
_REMEDY = "It was left as it is: give another path, or delete it to start afresh."
_OWN_FILE = re.compile(r"checkpoint\.npz|sector_\w+\.npz")
_OWN_PARTIAL_FILE = re.compile(rf"\.({_OWN_FILE.pattern})\.\w+\.part")


def _from_all(values: list[int], shared: bool) -> np.ndarray:
    """`values` from every process, one row each."""
    row = np.array([values], np.int32)
    return from_all(row) if shared else row


def write_once(
    path: Path,
    kind: str,
    header: Mapping[str, object],
    arrays: Iterator[tuple[str, archive.Writable]],
    shared: bool,
) -> None:
    """Write an archive from the first process. Making `arrays` may need all the processes."""

    def together() -> Iterator[tuple[str, archive.Writable]]:
        for name, array in arrays:
            array = LazyArray.of(array) if split_axes(array) else array
            yield name, array
            if isinstance(array, LazyArray):  # a process that has not written it takes part too
                array.read(array.size, array.size)
            del array

    failure, entries = None, together()
    if not shared or jax.process_index() == 0:
        try:
            archive.write(path, kind, header, entries)
        except OSError as error:
            failure = error
    if shared:
        collections.deque(entries, maxlen=0)
    if _from_all([failure is not None], shared).any():
        raise failure or OSError(f"the first process could not write {path}")


class Checkpoint:
    """The saved progress of one `job` on the operator H. With `path=None` it does nothing.

    `job` is JSON with the solver's name and every argument that changes its answer. `every` is
    the least number of seconds between saves. Inside the `with` block, Ctrl-C and SIGTERM wait
    for the next `save`, so the solver must ask `due` often, and a second run in the same folder is
    refused. A sweep describes its `system` itself, with no rotation.
    """

    def __init__(
        self,
        path: PathLike | None,
        H: LinearMap,
        job: Mapping[str, Json],
        every: object = DEFAULT_INTERVAL,
        system: dict[str, Json] | None = None,
    ) -> None:
        seconds = DEFAULT_INTERVAL if every is None else real("checkpoint_every (seconds)", every)
        if not seconds >= 0:
            raise ValueError(f"checkpoint_every must be at least 0 seconds, got {every!r}")
        self._file: Path | None = None
        if path is not None:
            self._file = archive.checked_path("checkpoint", path) / "checkpoint.npz"
        self._operator, self._job, self._every = cast(StoredMap, H), job, seconds
        self._system = system
        self._shared = path is not None and H.space.placement.devices.spans_processes
        self._rounding = 0.0  # of the numbers in the file last opened, beyond today's
        self.is_rounded = False  # whether it agrees with this run only within that
        self._signals, self._held = HeldSignals(), contextlib.ExitStack()
        self._saved_at = time.monotonic()

    @property
    def active(self) -> bool:
        """Whether there is a path to save to."""
        return self._file is not None

    def __enter__(self) -> Self:
        if self._file is None:
            return self
        folder = self._file.parent
        with contextlib.ExitStack() as stack:
            _prepare_folder(folder)
            self._lock(stack, self._file)
            exists = _from_all([self._file.exists()], self._shared)
            if exists.any() != exists.all():
                raise ValueError(f"{folder} must be a folder that all processes share")
            if exists.any():
                with archive.opened(self._file) as stored:
                    self._require_same_job(stored)
            for draft in folder.iterdir():
                if _OWN_PARTIAL_FILE.fullmatch(draft.name):  # left by a kill during a save
                    draft.unlink(missing_ok=True)
            _from_all([0], self._shared)  # a barrier: none saves while another deletes files
            self._signals.hold()
            self._held = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._held.close()
        self._signals.release()

    def _lock(self, stack: contextlib.ExitStack, file: Path) -> None:
        """The process that writes takes the lock, and all of them learn how that went."""
        failure: Exception | None = None
        if not self._shared or jax.process_index() == 0:
            try:
                stack.enter_context(locked(file.parent))
            except ValueError as error:
                failure = error
            except OSError as error:
                if not file.exists():  # a finished run may well be read from a read-only folder
                    failure = OSError(error.errno, f"cannot write {file}: {error.strerror}")
        if _from_all([failure is not None], self._shared).any():
            raise failure or ValueError(f"{file.parent} is in use by another run, or not writable")

    def with_operator(self, H: LinearMap) -> "Checkpoint":
        """The same open checkpoint, for the working vectors of another operator."""
        other = copy.copy(self)
        other._operator = cast(StoredMap, H)
        return other

    def sector(self, H: LinearMap, key: SectorKey) -> "Checkpoint":
        """The part of an open sweep's checkpoint that belongs to the sector of H."""
        part = self.with_operator(H)
        part._system, part._saved_at = None, time.monotonic()
        if self._file is not None:
            part._file = _sector_file(self._file, key)
        return part

    def has_started(self, key: SectorKey) -> bool:
        """Whether a sweep's checkpoint holds something of that sector."""
        return self._file is not None and _sector_file(self._file, key).exists()

    def _identity(self) -> dict[str, dict[str, Json]]:
        H = self._operator
        return {
            "system": self._system or H.space.describe(),
            "terms": H.describe(),
            "job": {**self._job, "dtype": np.dtype(H.space.dtype).name},
        }

    def refusal(self, subject: str, difference: str) -> ValueError:
        """The error for a checkpoint of another `subject`."""
        return ValueError(
            f"{self._file} is the checkpoint of another {subject}: {difference}. {_REMEDY}"
        )

    def _require_same_job(self, stored: archive.Archive) -> None:
        if stored.kind != "checkpoint":
            raise ValueError(
                f"{self._file} holds a saved {stored.kind}, not a checkpoint. {_REMEDY}"
            )
        header, wanted = stored.header, self._identity()
        if found := differences(
            header.get("system"), wanted["system"], "system", of_order_one=True
        ):
            raise self.refusal("system", found)
        job, solver = migrations.job_of(header), self._job.get("solver")
        if job.get("solver") != solver:
            raise self.refusal("calculation", f"it is of {job.get('solver')}, not of {solver}")
        if found := differences(job, wanted["job"], "job"):
            raise self.refusal("calculation", found)
        self._rounding = migrations.rounding_of(header)
        terms = header.get("terms"), wanted["terms"], self._operator.space.dtype
        self.require_same("Hamiltonian", lambda extra_tol: term_differences(*terms, extra_tol))

    def require_same(self, subject: str, difference: Callable[[float], str]) -> None:
        """Refuse the open file unless `difference(extra_tol)`, which is in words, is empty."""
        if not (found := difference(0.0)):
            return
        if not self._rounding or (found := difference(self._rounding)):
            raise self.refusal(subject, found)
        self.is_rounded = True
        warnings.warn(
            f"{self._file} is from a release that rounded the sites and float32 numbers, and "
            f"agrees with this {subject} to about seven digits. Delete it if you need more.",
            stacklevel=1,
        )

    @contextlib.contextmanager
    def reading(
        self, lazy: tuple[str, ...] = (), call: migrations.EvolveCall | None = None
    ) -> Iterator[tuple[dict[str, Callable[[], jax.Array]], dict[str, Any]] | None]:
        """The (vectors, data) of the last save, or None if there was none.

        Each vector is a function that reads it, inside the block.
        Data whose names start with one of `lazy` come as a `LazyArray`.
        """
        if self._file is None or not self._file.exists():
            yield None
            return
        with archive.opened(self._file) as stored:
            self._require_same_job(stored)
            header, arrays, space = stored.header, stored.arrays, self._operator.space
            vectors = {
                name: partial(arrays.lazily, f"vectors/{name}") for name in header["vectors"]
            }
            layout, data = archive.group(arrays, "layout/"), dict(header["data"])
            for entry in (own for own in arrays if own.startswith("data/")):
                name = entry.removeprefix("data/")
                data[name] = arrays.lazily(entry) if name.startswith(lazy) else arrays[entry]
            saved = migrations.Saved(header, dict(vectors), layout, data)
            migrations.upgrade_checkpoint(saved, space, call)

            def read(name: str) -> jax.Array:
                return space.from_stored(saved.vectors[name](), layout)

            yield {name: partial(read, name) for name in saved.vectors}, data

    def due(self) -> bool:
        """Whether to save now. Every process must ask at the same points, and all agree."""
        if self._file is None:
            return False
        elapsed = time.monotonic() - self._saved_at >= self._every
        elapsed, number = _from_all([elapsed, self._signals.pending], self._shared).max(axis=0)
        if number:
            self._signals.pending = int(number)
        return bool(elapsed or number)

    def save(
        self, vectors: Mapping[str, jax.Array | Callable[[], jax.Array]], data: Mapping[str, object]
    ) -> None:
        """Replace the last save, then pass on any signal that was held back.

        `vectors` are working vectors, or functions that make one; they reach the host one device's
        share at a time. `data` are arrays, which come back as NumPy arrays, or JSON.
        """
        if self._file is None:
            return
        H = self._operator
        tables = {
            k: v for k, v in data.items() if isinstance(v, np.ndarray | jax.Array | LazyArray)
        }
        plain = {k: v for k, v in data.items() if k not in tables}

        def arrays() -> Iterator[tuple[str, archive.Writable]]:
            yield from ((f"data/{name}", table) for name, table in tables.items())
            if vectors:
                yield from ((f"layout/{k}", v) for k, v in H.space.stored_layout().items())
            for name, vector in vectors.items():
                yield (
                    f"vectors/{name}",
                    H.space.to_stored(vector() if callable(vector) else vector),
                )

        header = {**self._identity(), "vectors": list(vectors), "data": plain}
        write_once(self._file, "checkpoint", header, arrays(), self._shared)
        self._saved_at = time.monotonic()
        if self._shared:
            self.due()  # all the processes stop together, or none
        self._signals.pass_on()


def _sector_file(file: Path, key: SectorKey) -> Path:
    momentum, rotation = split_key(key)
    name = "_".join("open" if n is None else str(n) for n in momentum or ("all",))
    turn = f"_m{rotation[0]}_of_{rotation[1]}" if rotation else ""
    return file.with_name(f"sector_{name}{turn}.npz")


def holds_any(path: PathLike, keys: Iterable[SectorKey]) -> bool:
    """Whether a folder has work on one of those sectors of a sweep, or that of a single search."""
    if not (file := archive.checked_path("checkpoint", path) / "checkpoint.npz").is_file():
        return False
    with archive.opened(file) as stored:
        is_single = migrations.job_of(stored.header).get("solver") == "eigsh"
    return is_single or any(_sector_file(file, key).exists() for key in keys)


def _prepare_folder(folder: Path) -> None:
    """Make the folder, or check that it holds nothing but a checkpoint."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(
            f"checkpoint must be a folder, but {folder} is a file. It was left as it is."
        )
    folder.mkdir(parents=True, exist_ok=True)
    names = sorted(entry.name for entry in folder.iterdir() if not entry.name.startswith("."))
    foreign = [name for name in names if not _OWN_FILE.fullmatch(name)]
    if foreign:
        raise ValueError(
            f"{folder} holds files that are not part of a checkpoint, such as {foreign[0]!r}. "
            "They were left as they are: give a new or empty folder."
        )
