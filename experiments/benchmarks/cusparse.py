"""The matvec and a Lanczos step in complex128, beside a plain copy and beside cuSPARSE's CSR."""

import gc
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxanyons.arrays.threads import threaded
from jaxanyons.cli.commands.check import distance
from jaxanyons.interface.protocols import linear_map
from jaxanyons.interface.states import apply_kernel
from jaxanyons.solvers.lanczos import Recurrence
from jaxanyons.solvers.vectors import random_vector, resident

from .matvec import build, operator_bytes
from .peers import sparse_peer
from .timing import Figures, MissingPeer, figure, from_fresh_process, heading, row, side_by_side

# {d: (model, anyons)}
ANYONS = {
    1: ("boson", 6),
    2: ("semion", 6),
    7: ("fibonacci", 4),
    18: ("fibonacci", 6),
    47: ("fibonacci", 8),
}
SIZES = (10**4, 10**5, 10**6, 10**7, 10**8)
# A matrix has 20 bytes for each of 17 to 40 entries in a row, and the host must build it.
LARGEST_MATRIX = 10**7
ALLOWED = 1e-13
_copy = jax.jit(lambda words: words + 1, donate_argnums=0)


def torus(d: int, size: int) -> tuple[int, int]:
    """The smallest nearly square one with at least `size` states in a sector."""
    count = ANYONS[d][1]
    shapes = ((x, y) for x, y in itertools.product(range(3, 40), repeat=2) if y <= x <= 1.5 * y)
    enough = (own for own in shapes if d * math.comb(n := math.prod(own), count) >= size * n)
    return min(enough, key=math.prod)


def copying(size: int) -> Callable[[], jax.Array]:
    """Reads half of `size` bytes, and writes as many."""
    words = jnp.zeros(size // 16, float)

    def copy() -> jax.Array:
        nonlocal words
        words = _copy(words)
        return words

    return copy


class Case:
    """`hopping` in sector (1, 2) of one system."""

    def __init__(self, d: int, size: int) -> None:
        (name, count), shape = ANYONS[d], torus(d, size)
        self.H, seconds = build(name, count, *shape)
        self.figures: Figures = {"name": "{} N={}, {}×{}".format(name, count, *shape), "d": d}
        self.figures |= {"dim": self.H.shape[0], "set-up": seconds}

    def compiled(self) -> "Case":
        terms = linear_map(self.H)
        start = random_vector(terms, 0)
        self.psi, self.kernel = jnp.array(start[: self.H.shape[0]]), resident(start, terms.kernel())
        self.lanczos = Recurrence(terms, start)
        jax.block_until_ready([self.matvec(), self.step()])
        return self

    def matvec(self) -> jax.Array:
        return apply_kernel(self.kernel, self.psi)

    def step(self) -> jax.Array:
        self.lanczos.advance()
        return self.lanczos.current

    def measured(self, with_matrix: bool, turn: float) -> Figures:
        H, psi, figures = self.H, self.psi, self.figures
        calls = {"matvec": self.matvec, "H @ psi": lambda: H @ psi, "step": self.step}
        # The least that each must move: the tables, and two vectors or three.
        for name, vectors in (("matvec's copy", 2), ("step's copy", 3)):
            calls[name] = copying(operator_bytes(H) + vectors * psi.nbytes)
        try:
            if not with_matrix:
                raise MissingPeer("the matrix would take too long to build")
            peer, matrix, on_host = sparse_peer(), H.to_scipy(), np.asarray(psi)
            theirs, vector = peer.matrix(matrix), peer.array(on_host)
            calls["CSR"] = lambda: theirs @ vector
            image = peer.array(np.asarray(self.matvec()))
            error = float(abs(calls["CSR"]() - image).max() / abs(image).max())
            figures |= {"peer": peer.name, "entries": matrix.nnz}
        except MissingPeer as reason:  # then it must at least be Hermitian
            image = self.matvec()
            pair = jnp.vdot(psi, H @ image), np.asarray(jnp.vdot(image, image))
            error, figures["left out"] = distance(*pair), str(reason)
        times = side_by_side(*calls.values(), rounds=3, turn=turn)
        figures |= dict(zip(calls, times, strict=True))
        return figures | {"table bytes": operator_bytes(H), "error": error, "allowed": ALLOWED}


def measure(
    size: int, dims: Sequence[int] = tuple(ANYONS), turn: float = 0.03
) -> Iterator[Figures]:
    """Times are in seconds. Small systems compile side by side, before anything is timed."""
    build("boson", 5, 7)  # so that no row pays for imports, or for building the native listing
    small = size <= LARGEST_MATRIX
    for group in [dims] if small else [[d] for d in dims]:
        cases = list(threaded(Case.compiled, [Case(d, size) for d in group]))
        while cases:
            figures = cases.pop(0).measured(small, turn)
            gc.collect()
            if "peer" in figures:
                sparse_peer().free_memory()
            yield figures


def print_table(rows: Sequence[Figures]) -> None:
    ratios = "CSR / matvec", "CSR / H @ psi", "matvec / matvec's copy", "step / matvec"
    heading("system", "d", "dim", "set-up, s", "matvec, ms", *ratios, "step / step's copy")
    for own in sorted(rows, key=lambda own: (own["d"], own["dim"])):
        pairs = (name.split(" / ") for name in (*ratios, "step / step's copy"))
        cells = (figure(own[a] / own[b] if a in own else None) for a, b in pairs)
        times = figure(own["set-up"]), figure(1e3 * own["matvec"])
        row(own["name"], own["d"], f"{own['dim']:,}", *times, *cells)
    if gains := [own["CSR"] / own["matvec"] for own in rows if "CSR" in own and own["dim"] >= 1e6]:
        mean, worst = np.exp(np.mean(np.log(gains))), min(gains)
        print(
            f"\nAgainst CSR from 10⁶ states: {mean:.2f}× in geometric mean, {worst:.2f}× at worst."
        )


def run(output: Path) -> None:
    if sparse_peer().name != "cuSPARSE":
        raise MissingPeer("cuSPARSE needs a GPU")
    rows = [figures for size in SIZES for figures in from_fresh_process(measure, size)]
    np.testing.assert_array_less([own["error"] for own in rows], ALLOWED)
    print_table(rows)
