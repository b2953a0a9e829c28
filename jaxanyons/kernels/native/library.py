"""Building the native kernel for this CPU and this jaxlib, keeping the build, and loading it.

A build is named by a hash of all that it depends on, and by a hash of its own bytes. So the nodes
of a cluster can share a home folder, and a stale, foreign or half-written file is never loaded.
Nor is a file loaded that another user could have written.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import warnings
from pathlib import Path

import jax
import jaxlib

from ...common.files import atomic_write, others_can_write

SOURCES = Path(__file__).parent
HANDLERS = ("jaxanyons_product", "jaxanyons_overlaps")
FLAGS = ("-std=c++17", "-O2", "-ffp-contract=fast", "-fPIC", "-shared", "-pthread", "-w")
# Tried in turn. GCC's complex product would otherwise call a library to sort out infinities.
_TUNINGS = (("-march=native", "-fcx-limited-range"), ("-march=native",), ("-mcpu=native",), ())
# The lines of /proc/cpuinfo that say which instructions there are, on x86, ARM and POWER.
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part", "cpu")
_LONGEST_BUILD = 600  # seconds
_LOCK = threading.Lock()


class Unavailable(Exception):
    """Why there is no native kernel."""


def obstacle() -> str | None:
    """Make the kernel ready, building it if need be. Returns what prevents that, or None."""
    with _LOCK:
        return _register()


def might_work() -> bool:
    """A quick guess at `obstacle`, which builds nothing."""
    if _register.cache_info().currsize:
        return obstacle() is None
    try:
        return _has_ffi() and bool(_compiler())
    except Unavailable:
        return bool(_kept_builds())


@functools.cache
def _register() -> str | None:
    try:
        library = _load()
    except (Unavailable, OSError) as error:
        return str(error)
    for name in HANDLERS:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    return None


def _has_ffi() -> bool:
    return hasattr(jax, "ffi") and os.name == "posix" and sys.byteorder == "little"


def _load() -> ctypes.CDLL:
    if not _has_ffi():
        raise Unavailable("it needs JAX 0.5 or later, on Linux or macOS")
    for path in _kept_builds():
        with contextlib.suppress(OSError):
            if path.name == _file_name(path.read_bytes()):
                return ctypes.CDLL(str(path))
    with tempfile.TemporaryDirectory(prefix="jaxanyons-") as scratch:
        built = Path(scratch) / "kernel.so"
        compile_library(SOURCES / "handlers.cc", built)
        # The cache may be read-only, and either folder may forbid running programs.
        with contextlib.suppress(OSError, RuntimeError):
            return _keep_and_load(built.read_bytes())
        try:
            return ctypes.CDLL(str(built))
        except OSError as error:
            raise Unavailable(
                f"what {_compiler_name()} built cannot be loaded ({error}). CXX must name a C++ "
                "compiler, such as g++ or clang++"
            ) from None


def _compiler() -> list[str]:
    given = os.environ.get("CXX", "").strip()
    try:
        commands = [shlex.split(given)] if given else [["g++"], ["clang++"], ["c++"]]
    except ValueError as error:
        raise Unavailable(f"CXX={given!r} is not a command: {str(error).lower()}") from None
    if command := next((command for command in commands if shutil.which(command[0])), None):
        return command
    where = f"at CXX={given!r}" if given else "(install g++ or clang++, or set CXX)"
    raise Unavailable(f"no C++ compiler was found {where}")


def _compiler_name() -> str:
    given = os.environ.get("CXX", "").strip()
    return f"CXX={given!r}" if given else _compiler()[0]


def compile_library(source: Path, target: Path) -> None:
    """Build a shared library for this CPU, against the FFI headers of the installed jaxlib."""
    compiler, name = _compiler(), _compiler_name()
    paths = [f"-I{jax.ffi.include_dir()}", f"-I{SOURCES}", str(source), "-o", str(target)]
    # A CPU that cannot be told from others gets a build that runs on all of them.
    for tuning in _TUNINGS if _cpu() else [()]:
        command = [*compiler, *FLAGS, *tuning, *paths]
        try:
            done = subprocess.run(
                command, capture_output=True, stdin=subprocess.DEVNULL, timeout=_LONGEST_BUILD
            )
        except subprocess.TimeoutExpired:
            raise Unavailable(f"{name} did not finish in {_LONGEST_BUILD} s") from None
        if done.returncode == 0:
            return
    errors = [line for line in done.stderr.decode(errors="replace").splitlines() if "error" in line]
    raise Unavailable(f"{name} could not build it" + "".join(f" ({e})" for e in errors[:1]))


def _folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxanyons" / "native"


def _shared_folder() -> Path | None:
    """A folder of the cache in which someone else could put a library, if there is one."""
    folders = _folder().parent, _folder()
    return next((own for own in folders if own.exists() and others_can_write(own)), None)


def _kept_builds() -> list[Path]:
    try:
        builds = [] if _shared_folder() else sorted(_folder().glob(f"{_key()}-*.so"))
        return [path for path in builds if not others_can_write(path)]
    except (OSError, RuntimeError):  # no home folder, or no right to read it
        return []


def _keep_and_load(content: bytes) -> ctypes.CDLL:
    """Raises OSError, and keeps nothing, unless the build can be kept safely and then loads."""
    if shared := _shared_folder():
        warnings.warn(
            f"others can write to {shared}, so the native kernel is not kept there, and every "
            "process builds it. Run chmod go-w on that folder, or set XDG_CACHE_HOME.",
            RuntimeWarning,
            stacklevel=1,
        )
        raise PermissionError(shared)
    path = _folder() / _file_name(content)
    path.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with atomic_write(path) as file:
        os.fchmod(file.fileno(), 0o600)
        file.write(content)
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        path.unlink(missing_ok=True)
        raise


def _file_name(content: bytes) -> str:
    return f"{_key()}-{hashlib.sha256(content).hexdigest()[:20]}.so"


def _key() -> str:
    sources = [path.read_bytes() for path in sorted(SOURCES.glob("*.[ch]*")) if path.is_file()]
    machine = sys.platform, platform.machine(), platform.libc_ver(), _cpu()
    everything = sources, FLAGS, _TUNINGS, jaxlib.version.__version__, machine
    return hashlib.sha256(repr(everything).encode()).hexdigest()[:20]


def _cpu() -> str:
    """What tells this CPU from one with other instructions; empty if that is not known."""
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        if sys.platform == "darwin":
            query = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.check_output(query, text=True, timeout=10)
        lines = set(Path("/proc/cpuinfo").read_text().splitlines())
        return "\n".join(sorted(x for x in lines if x.partition(":")[0].strip() in _CPU_FIELDS))
    return ""
