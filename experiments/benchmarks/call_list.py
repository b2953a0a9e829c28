"""Every public call and command, on systems of three sizes, for `calls` to time."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxanyons as ja

from .matvec import random_state

# For about 10², 10⁴ and 10⁶ states: the anyons, and the lattice's size.
SIZES = {
    "sector": [(3, (4, 5)), (4, (6, 6)), (4, (12, 12))],
    "real space": [(3, (3, 2)), (3, (6, 4)), (3, (11, 10))],
    "ring": [(10, (10, 1)), (19, (19, 1)), (28, (28, 1))],
    "bosons": [(4, (4, 4)), (4, (8, 8)), (6, (8, 8))],
}
TIMES, ENERGIES, EVERY_SIZE = np.linspace(0, 2, 11), np.linspace(-5, 5, 51), 3


class System:
    """Fibonacci anyons, or hard-core bosons. `T` is the unit: hopping, or a ring's projectors."""

    def __init__(self, kind: str, size: int, folder: Path) -> None:
        (self.count, (Lx, Ly)), self.file = SIZES[kind][size], folder / f"{kind}.npz"
        self.model = ja.models.boson() if kind == "bosons" else ja.models.fibonacci()
        self.lattice = ja.lattices.chain(Lx) if kind == "ring" else ja.lattices.square(Lx, Ly)
        self.momentum = (1, 2) if kind in ("sector", "bosons") else None
        self.basis = self.with_anyons(self.count)
        self.T = -ja.fusion_projector(self.basis, "1") if kind == "ring" else ja.hopping(self.basis)
        self.V = ja.repulsion(self.basis)
        self.H, self.psi = self.T + self.V, jax.device_put(random_state(self.basis.dim))
        self.psi /= jnp.linalg.norm(self.psi)
        self.sites = [divmod(i, Ly) for i in range(self.count)]
        self.grid = np.random.default_rng(0).normal(size=self.lattice.shape)

    def with_anyons(self, count: int) -> ja.Basis:
        return ja.Basis(self.model, self.lattice, count, momentum=self.momentum)

    @functools.cached_property
    def blocks(self) -> tuple[Any, jax.Array]:
        blocks = ja.momentum_blocks(self.H, [(0, 0), (1, 2)])
        return blocks, jnp.ones(blocks.shape, complex)

    @functools.cached_property
    def saved(self) -> Path:
        ja.save(self.file, self.psi, self.basis)
        return self.file

    def drive(self, g: Any) -> Callable[[jax.Array], ja.Operator]:
        return lambda t: self.T + g * jnp.sin(3 * t) * self.V

    def echo(self, H: Any) -> jax.Array:
        return abs(jnp.vdot(self.psi, ja.evolve(H, self.psi, [2.0]).state)) ** 2


class Call(NamedTuple):
    """`function` takes a `System`, and what is `traced`: "psi", or "g" for a coupling.

    `sizes` is on how many of the sizes it is timed.
    """

    function: Callable[[System, Any], object]
    traced: str = ""
    kind: str = "sector"
    sizes: int = EVERY_SIZE


def _of_state(function: Callable[..., object], kind: str = "sector") -> Call:
    return Call(lambda s, psi: function(s.basis, psi), "psi", kind)


def _once(function: Callable[..., object], *arguments: object) -> Call:
    """A call whose work does not depend on a basis."""
    return Call(lambda *_: function(*arguments), sizes=1)


def _drawn(plot: Callable[[System], Any]) -> Call:
    import matplotlib.pyplot as plt

    return Call(lambda s, _: plt.close(plot(s).figure), sizes=1)


# By the public name, and after a comma the case. Terms that make an operator are also applied.
CALLS = {
    **{
        f"models.{name}": _once(getattr(ja.models, name))
        for name in ("fibonacci", "ising", "semion", "toric_code", "boson", "fermion")
    },
    "models.su2": _once(ja.models.su2, 8),
    "models.cyclic": _once(ja.models.cyclic, 6, 1),
    "models.product": _once(lambda: ja.models.product(ja.models.fibonacci(), ja.models.ising())),
    "models.load": _once(
        ja.models.load, Path(__file__).parents[2] / "tests/data/models/fibonacci.toml"
    ),
    **{
        f"lattices.{name}": _once(getattr(ja.lattices, name), 12, 12)
        for name in ("square", "triangular", "honeycomb", "kagome", "ladder")
    },
    "lattices.chain": _once(ja.lattices.chain, 100),
    "lattices.Lattice": _once(ja.lattices.Lattice, 12, 12, [(0, 0)], [(0, 0, 1, 0), (0, 0, 0, 1)]),
    "Basis, of another sector": Call(
        lambda s, _: ja.Basis(s.model, s.lattice, s.count, momentum=(0, 1)).dim
    ),
    "Basis.product_state": Call(lambda s, _: s.basis.product_state(s.sites)),
    "Basis.fusion_space": Call(lambda s, _: s.basis.fusion_space(s.sites).trees),
    "Basis.density": _of_state(ja.Basis.density),
    "hopping": Call(lambda s, g: ja.hopping(s.basis, g, flux=(g, 0)) @ s.psi, "g"),
    "repulsion": Call(lambda s, g: ja.repulsion(s.basis, g) @ s.psi, "g"),
    "interaction": Call(lambda s, g: ja.interaction(s.basis, lambda r: g / r**3) @ s.psi, "g"),
    "potential": Call(lambda s, g: ja.potential(s.basis, g * s.grid) @ s.psi, "g", "real space"),
    "fusion_projector": Call(lambda s, g: ja.fusion_projector(s.basis, "1", g) @ s.psi, "g"),
    "cluster_projector": Call(
        lambda s, g: ja.cluster_projector(s.basis, [0, 1, 2], "tau", g) @ s.psi, "g", "ring"
    ),
    "local": Call(lambda s, g: ja.local(s.basis, [0, 1], {"1": g, "tau": 1}) @ s.psi, "g", "ring"),
    "exchange": Call(lambda s, v: ja.exchange(s.basis, (0, 0), (0, 1)) @ v, "psi", "real space"),
    "rotation": Call(lambda s, v: ja.rotation(s.basis, 2) @ v, "psi", "real space"),
    "translation": Call(lambda s, v: ja.translation(s.basis, (1, 1)) @ v, "psi", "real space"),
    "pair_creation": Call(
        lambda s, v: ja.pair_creation(s.with_anyons(s.count - 2), s.basis).adjoint() @ v,
        "psi",
        "bosons",
    ),
    "creation": Call(
        lambda s, v: ja.creation(s.with_anyons(s.count - 1), s.basis).adjoint() @ v, "psi", "bosons"
    ),
    "Operator, H @ psi": Call(lambda s, psi: s.H @ psi, "psi"),
    "Operator, H @ H @ psi": Call(lambda s, psi: s.H @ s.H @ psi, "psi"),
    "Operator, to_scipy": Call(lambda s, _: s.H.to_scipy().data),
    "momentum_blocks": Call(lambda s, g: s.blocks[0] @ (g * s.blocks[1]), "g"),
    "eigsh": Call(lambda s, _: ja.eigsh(s.H).states),
    "eigsh, 6 levels": Call(lambda s, _: ja.eigsh(s.H, 6).states),
    "eigsh, near": Call(lambda s, _: ja.eigsh(s.H, 6, near=-8.0).states, sizes=2),
    "sweep": Call(lambda s, _: ja.sweep(s.H, momenta=[(0, 0), (0, 1), (1, 0)])[0, 0].energies),
    "eigvalsh": Call(lambda s, _: ja.eigvalsh(s.H), sizes=1),
    "eigh": Call(lambda s, _: ja.eigh(s.H).states, sizes=1),
    "ground_energy": Call(lambda s, g: ja.ground_energy(s.T + g * s.V), "g"),
    "ground_energy, gradient": Call(
        lambda s, g: jax.grad(lambda g: ja.ground_energy(s.T + g * s.V))(g), "g"
    ),
    "evolve": Call(lambda s, v: ja.evolve(s.H, v, TIMES, observe=s.basis.density).observed, "psi"),
    "evolve, imaginary": Call(lambda s, _: ja.evolve(s.H, s.psi, [2.0], imaginary=True).state),
    "evolve, driven": Call(lambda s, g: s.echo(s.drive(g)), "g"),
    "evolve, gradient": Call(lambda s, g: jax.grad(lambda g: s.echo(s.T + g * s.V))(g), "g"),
    "save": Call(lambda s, _: ja.save(s.file, s.psi, s.basis)),
    "load": Call(lambda s, _: ja.load(s.saved, s.basis)),
    "expectation": Call(lambda s, psi: ja.expectation(s.H, psi), "psi"),
    "density_correlations": _of_state(ja.density_correlations),
    "structure_factor": _of_state(ja.structure_factor),
    "bond_currents": Call(lambda s, psi: ja.bond_currents(s.H, psi), "psi"),
    "fusion_probabilities": _of_state(ja.fusion_probabilities),
    "pair_correlations": _of_state(ja.pair_correlations, "bosons"),
    "one_body_density_matrix": _of_state(ja.one_body_density_matrix, "bosons"),
    "momentum_distribution": _of_state(ja.momentum_distribution, "bosons"),
    "entanglement": Call(
        lambda s, _: ja.entanglement(s.basis, s.psi, range(1)).entropy, "", "real space"
    ),
    "amplitudes": Call(lambda s, _: ja.amplitudes(s.basis, s.psi, s.sites)),
    "snapshots": Call(lambda s, _: ja.snapshots(s.basis, s.psi, 1000)),
    "measure": Call(
        lambda s, v: ja.measure(
            [ja.fusion_projector(s.basis, "1", np.eye(s.count)[0])], v, jax.random.key(0)
        ),
        "psi",
        "ring",
    ),
    "boundary_probabilities": Call(
        lambda s, _: ja.boundary_probabilities(s.basis, s.psi), "", "ring"
    ),
    "spectral_function": Call(
        lambda s, _: ja.spectral_function(s.H, s.psi, ENERGIES, broadening=1.0).values
    ),
    "dynamical_structure_factor": Call(
        lambda s, _: (
            ja.dynamical_structure_factor(
                s.H, ja.eigsh(s.H).states[0], [(1, 0)], ENERGIES, broadening=1.0
            ).values
        )
    ),
    "thermodynamics": Call(lambda s, _: ja.thermodynamics(s.H, [1.0], samples=4).energy),
    "density_of_states": Call(
        lambda s, _: ja.density_of_states(s.H, ENERGIES, width=1.0, samples=4)
    ),
    "spectral_flow": Call(lambda s, _: ja.spectral_flow(s.H, [(0, 0), (0.5, 0)]).energies),
    "chern_number": _once(
        lambda: (
            ja.chern_number(
                ja.hopping(ja.Basis(ja.models.boson(), ja.lattices.square(4, 4), 2), field=4), 2
            ).value
        )
    ),
    "gap_ratios": Call(lambda s, _: ja.gap_ratios(np.asarray(s.psi).real).mean),
    "gap_ratio_density": _once(ja.gap_ratio_density, np.linspace(0, 1, 100), "GUE"),
    "plots.sites": _drawn(lambda s: ja.plots.sites(s.lattice, s.grid)),
    "plots.bonds": _drawn(lambda s: ja.plots.bonds(s.lattice, np.stack([s.grid] * 2, -1))),
    "plots.currents": _drawn(lambda s: ja.plots.currents(s.lattice, np.stack([s.grid] * 2, -1))),
    "plots.structure_factor": _drawn(lambda s: ja.plots.structure_factor(s.grid)),
    "plots.quench": _drawn(lambda s: ja.plots.quench([0, 1], [s.grid, s.grid])),
}


def commands(size: int) -> dict[str, tuple[str, list[str]]]:
    """The kind of system and the flags of each command that is timed at a size."""

    def flags(kind: str) -> list[str]:
        count, (Lx, Ly) = SIZES[kind][size]
        own = ["--model", "fibonacci", "--lattice", f"{Lx}x{Ly}", "--anyons", str(count)]
        return own + ["--momentum", "1,2"] * (kind == "sector")

    found = {name: ("sector", flags("sector")) for name in ("spectrum", "info")}
    found["quench"] = "real space", [*flags("real space"), "--time", "2", "--steps", "10"]
    if size == 0:
        found |= {"levels": found["info"], "models": ("sector", []), "check": ("sector", [])}
    return found
