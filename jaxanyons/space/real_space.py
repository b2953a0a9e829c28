"""A state of any sector, read on the host as path amplitudes on configurations of real space."""

from collections.abc import Sequence

import jax
import numpy as np
from scipy import linalg

from ..arrays.host import distinct, groups_of
from ..interface.states import checked_state
from ..runtime import memory
from ..runtime.transfers import on_host
from ..symmetry.translations import translation_words
from .sector import Sector
from .states import stored_layout, to_stored


class RealSpaceState:
    """A user's state. It is spread over the orbits only as far as it is asked for.

    Attributes:
        sites: (N, rows) one configuration of each orbit.
        paths: (rows, d) their amplitudes, each row with the weight of its whole orbit.
        norm: ‖ψ‖.
    """

    def __init__(self, sector: Sector, psi: object, job: str, may_vanish: bool = False) -> None:
        state = checked_state(sector, psi, entries="finite" if may_vanish else "not all zero")
        if isinstance(state, jax.core.Tracer):
            raise TypeError(
                f"{job} runs on the host, so psi cannot be traced: call it outside jit, vmap and "
                "grad, and on the states that evolve returns"
            )
        self.system, self.symmetry = sector.system, sector.symmetry
        self._rows, self._sector = sector.rows, sector.number
        self.braiding, self.sites = sector.rows.braiding, stored_layout(sector.rows)["sites"].T
        count = self.sites.shape[1] * self.system.fusion_dim
        memory.require(48 * count, f"{job} on {count:,} amplitudes", "Use a smaller system.")
        flat = np.asarray(on_host(state)[: sector.dim], complex)
        stored = to_stored(sector.rows, self._sector, lambda run: flat[run.flat], flat.dtype)
        self.paths = np.asarray(stored).reshape(self.sites.shape[1], -1)
        # BLAS scales as it sums, so that tiny and huge states keep their norm.
        self.norm = float(linalg.norm(flat, check_finite=False))
        self._words = sector.rows.new_words()

    @property
    def n_elements(self) -> int:
        """How many group elements may lead from a row to another configuration."""
        return 1 if self.system.count_configurations() == 1 else self.symmetry.size

    def moved(self, sites: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """Configurations (N, count), each moved by a group element."""
        return self.symmetry.moved(sites, elements) if self.n_elements > 1 else sites

    def configurations(self) -> np.ndarray:
        """(N, count): every configuration that has states, once."""
        if self.n_elements == 1:
            return self.sites
        n_full, count = self._rows.layout.all_full_orbits, self.sites.shape[1]
        images = [self.moved(self.sites, np.full(count, g)) for g in range(self.n_elements)]
        short = np.hstack([own[:, n_full:] for own in images])  # these have repeats
        return np.hstack([*(own[:, :n_full] for own in images), short[:, distinct(list(short))[0]]])

    def on(self, sites: np.ndarray) -> np.ndarray:
        """(count, d): the path amplitudes on any configurations (N, count)."""
        if self.system.count_configurations() == 1:
            return self.paths
        rows, sites = self._rows, np.ascontiguousarray(sites, self.sites.dtype)
        numbers, elements = rows.orbits.locate(sites)
        amplitudes = self.paths[numbers] * (numbers >= 0)[:, None]
        if self.n_elements == 1:
            return amplitudes
        factors = self.symmetry.bloch_phases(self._sector, sites, elements) / self.n_elements**0.5
        short = numbers >= rows.layout.all_full_orbits
        factors[short] *= rows.weights()[numbers[short] - rows.layout.all_full_orbits]
        return self._undone(
            rows.words_of(self._words, sites, elements), amplitudes * factors[:, None]
        )

    def translated_back(
        self, sites: np.ndarray, cells: Sequence[np.ndarray], amplitudes: np.ndarray
    ) -> np.ndarray:
        """T† on `amplitudes` (count, d), where T moves the configurations `sites` by `cells`."""
        start = self.braiding.start(self._words, self.braiding.lineup(sites).keys)
        moves = translation_words(self.braiding, self._words, start, sites, cells)
        return self._undone(moves, amplitudes)

    def _undone(self, moves: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        if self._words.trivial:
            return amplitudes
        result = np.empty_like(amplitudes)
        for members in groups_of([moves]):
            result[members] = self._words.undo(moves[members[0]], amplitudes[members].T).T
        return result
