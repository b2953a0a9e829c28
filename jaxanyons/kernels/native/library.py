"""Building the native kernel for this CPU and this jaxlib, keeping the build, and loading it.

A build is named by a hash of all that it depends on, and by a hash of its own bytes. So the nodes
of a cluster can share a home folder, and a stale, foreign or half-written file is never loaded.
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
from pathlib import Path

import jax
import jaxlib

from ..._files import atomic_write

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
    return _has_ffi() and bool(_compiler() or _kept_builds())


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
            return ctypes.CDLL(str(_keep(built.read_bytes())))
        return ctypes.CDLL(str(built))


def _compiler() -> list[str]:
    given = os.environ.get("CXX", "").strip()
    commands = [shlex.split(given)] if given else [["g++"], ["clang++"], ["c++"]]
    return next((command for command in commands if shutil.which(command[0])), [])


def compile_library(source: Path, target: Path) -> None:
    """Build a shared library for this CPU, against the FFI headers of the installed jaxlib."""
    if not (compiler := _compiler()):
        raise Unavailable("no C++ compiler was found (install g++ or clang++, or set CXX)")
    paths = [f"-I{jax.ffi.include_dir()}", f"-I{SOURCES}", str(source), "-o", str(target)]
    # A CPU that cannot be told from others gets a build that runs on all of them.
    for tuning in _TUNINGS if _cpu() else [()]:
        command = [*compiler, *FLAGS, *tuning, *paths]
        try:
            done = subprocess.run(
                command, capture_output=True, stdin=subprocess.DEVNULL, timeout=_LONGEST_BUILD
            )
        except subprocess.TimeoutExpired:
            raise Unavailable(f"{compiler[0]} did not finish in {_LONGEST_BUILD} s") from None
        if done.returncode == 0:
            return
    errors = [line for line in done.stderr.decode(errors="replace").splitlines() if "error" in line]
    raise Unavailable(f"{compiler[0]} could not build it" + "".join(f" ({e})" for e in errors[:1]))


def _folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxanyons" / "native"


def _kept_builds() -> list[Path]:
    try:
        return sorted(_folder().glob(f"{_key()}-*.so"))
    except (OSError, RuntimeError):  # no home folder, or no right to read it
        return []


def _keep(content: bytes) -> Path:
    path = _folder() / _file_name(content)
    path.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with atomic_write(path) as file:
        file.write(content)
    return path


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
