"""Anyon chains H = -Σ P_vacuum: energies, central charges and the golden chain's spectrum.

Conformal field theory gives E_0 / L = e - π v c / 6L² and gaps 2π v x / L. The velocity v comes
from the gap to a first descendant, so that no exact value is put in. The entropy of l anyons of a
ring is (c / 3) ln[(L / π) sin(π l / L)] plus a constant.
"""

import itertools
from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import jaxanyons as ja
from jaxanyons.basis.basis import sector_of
from jaxanyons.basis.path_rows import PathRows

from .paper import kept, options

# Singh et al., arXiv:1311.0967, Table II.
PUBLISHED = {"fibonacci": 5**0.5 - 3, "ising": -1 / 2 - 1 / np.pi}
# Feiguin et al., arXiv:cond-mat/0612341: the golden chain, by the sign of H = ± Σ P_vacuum.
CENTRAL_CHARGES = {-1: 7 / 10, 1: 4 / 5}
# The tricritical Ising model's primary fields: whether the momentum is π, and the dimension.
PRIMARIES = {
    "(1, 1)": [(False, "0"), (True, "7/8"), (False, "3")],
    "(tau, tau)": [(True, "3/40"), (False, "1/5"), (False, "6/5")],
}
LOOPS = {"(1, 1)": (1 + 5**0.5) / 2, "(tau, tau)": (1 - 5**0.5) / 2}


def lowest(name: str, length: int, momentum: int) -> float:
    basis = ja.Basis(
        getattr(ja.models, name)(), ja.lattices.chain(length), length, momentum=momentum
    )
    return float(ja.eigsh(-ja.fusion_projector(basis, "1"), states=False).energies[0])


def in_inverse_squares(lengths: Sequence[int], values: np.ndarray) -> np.ndarray:
    """The coefficients of 1, 1/L² and 1/L⁴."""
    return np.polynomial.polynomial.polyfit(1 / np.square(lengths), values, 2)


def energies_per_site(name: str, lengths: Sequence[int]) -> np.ndarray:
    return np.array([lowest(name, length, 0) / length for length in lengths])


def golden_velocity(lengths: Sequence[int]) -> float:
    """The lowest level of momentum L/2 + 1 is the first descendant of that of momentum L/2."""
    gaps = [lowest("fibonacci", n, n // 2 + 1) - lowest("fibonacci", n, n // 2) for n in lengths]
    return float(in_inverse_squares(lengths, np.multiply(gaps, lengths) / (2 * np.pi))[0])


def central_charge(lengths: Sequence[int], energies: np.ndarray) -> float:
    return float(-6 * in_inverse_squares(lengths, energies)[1] / (np.pi * golden_velocity(lengths)))


def loop_eigenvalue(basis: ja.Basis, psi: np.ndarray) -> float:
    """y in Yψ = yψ, for a tau loop Y round a golden ring of 24 or more: φ or -1/φ.

    These are the sectors (1, 1) and (tau, tau). `boundary_probabilities` would visit every path,
    but for an eigenstate one row of <x'|Y|x> = Π conj F[τ, x_i, τ, x'_(i+1)][x'_i, x_(i+1)] will
    do. A row is short where x' has many vacuum labels.
    """
    rows, length = sector_of(basis).rows, basis.lattice.n_sites
    assert isinstance(rows, PathRows)
    rules, names = basis.model.fusion_rules, basis.model.charges
    factors = np.zeros((2, 2, 2, 2), complex)
    for old, new in np.ndindex(2, 2):
        before = np.flatnonzero(rules[1, old] * rules[:, 1, new])
        after = np.flatnonzero(rules[old, 1] * rules[1, :, new])
        move = basis.model.F("tau", names[old], "tau", names[new])
        factors[old, new][np.ix_(before, after)] = move.conj()

    paths = rows.paths[: rows.layout.all_full_rows]
    short = np.flatnonzero(sum(rows.codes.label(paths, i) for i in range(length)) <= length / 2 + 3)
    target = paths[short[np.abs(psi[short]).argmax()]]
    labels = [rows.codes.label(target, i) for i in range(length + 1)]
    codes, weights = np.arange(2), np.ones(2)
    for left, right in itertools.pairwise(labels):
        steps = factors[codes & 1, right, left]
        parent, label = np.nonzero(steps)
        codes, weights = 2 * codes[parent] + label, weights[parent] * steps[parent, label]
    closed = codes >> length == codes & 1
    amplitudes = rows.on_paths(basis.momentum, psi, np.append(codes[closed] >> 1, target))
    return float((weights[closed] @ amplitudes[:-1] / amplitudes[-1]).real)


def marked_levels(basis: ja.Basis, count: int) -> np.ndarray:
    """(count, 2): the lowest energies of the golden chain, and the loop eigenvalue of each."""
    found = ja.eigsh(-ja.fusion_projector(basis, "1"), count, tol=1e-4)
    loops = [loop_eigenvalue(basis, np.asarray(psi)) for psi in found.states]
    return np.column_stack([found.energies, loops])


def golden_spectrum(length: int, folder: Path) -> list[np.ndarray]:
    """`marked_levels` at the momenta 0 .. L/2, with more of them where the spectrum dips."""
    spectrum, model, ring = [], ja.models.fibonacci(), ja.lattices.chain(length)
    for n in range(length // 2 + 1):
        # Each basis is made while the last one lives, so that they share their tables.
        basis = ja.Basis(model, ring, length, momentum=n, dtype="complex64")
        count = max(5 - min(n, length // 2 - n), 2)
        name = f"golden chain {length} momentum {n}"
        spectrum.append(kept(folder, name, partial(marked_levels, basis, count)))
    return spectrum


def ring_entropies(length: int, sign: int) -> np.ndarray:
    """Of 1 .. L/2 neighbours, in the ground state of the golden ring with H = sign Σ P_vacuum."""
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(length), length, momentum=0)
    psi = ja.eigsh(sign * ja.fusion_projector(basis, "1")).states[0]
    regions = map(range, range(1, length // 2 + 1))
    return np.array([ja.entanglement(basis, psi, columns).entropy for columns in regions])


def log_chords(length: int) -> np.ndarray:
    return np.log(length / np.pi * np.sin(np.pi * np.arange(1, length // 2 + 1) / length))


def entropy_fit(length: int, entropies: np.ndarray) -> np.ndarray:
    """(c, s) in S = (c / 3) ln(chord) + s, from the regions of a quarter of the ring or more."""
    first = length // 4 - 1
    return np.polyfit(log_chords(length)[first:] / 3, entropies[first:], 1)


def tower(primary: float) -> list[tuple[int, float]]:
    """(|spin|, dimension) of a primary field and its descendants, up to a dimension of about 4."""
    levels = [m for m in range(5) if primary or m != 1]  # the identity has no derivative
    pairs = itertools.combinations_with_replacement(levels, 2)
    return [(m - n, primary + m + n) for n, m in pairs if primary + m + n < 4.3]


def energy_panel(ax: Axes, lengths: Sequence[int]) -> None:
    for name, published in PUBLISHED.items():
        energies = energies_per_site(name, lengths)
        limit = in_inverse_squares(lengths, energies)[0]
        print(f"{name}: energy per site {limit:.7f}, published {published:.7f}")
        if name == "fibonacci":
            print(f"{name}: central charge {central_charge(lengths, energies):.4f}, published 0.7")
        ax.plot(1 / np.square(lengths), energies - published, "o-", label=name)
    ax.set(
        xlabel="$1/L^2$", ylabel="$E_0/L$ minus the published limit", xlim=(0, None), ylim=(None, 0)
    )
    ax.locator_params(axis="x", nbins=4)
    ax.legend(frameon=False)


def entropy_panel(ax: Axes, length: int) -> None:
    for sign, published in CENTRAL_CHARGES.items():
        entropies, chords = ring_entropies(length, sign), log_chords(length)
        charge, offset = entropy_fit(length, entropies)
        print(f"H = {sign:+} Σ P: central charge {charge:.4f} from entropy, published {published}")
        name = f"$H = {'+' if sign > 0 else '-'}\\Sigma P$: $c$ = {charge:.3f}"
        (dots,) = ax.plot(chords, entropies, "o", label=name)
        ax.plot(chords, charge / 3 * chords + offset, color=dots.get_color(), linewidth=1)
    ax.set(xlabel=rf"$\ln[(L/\pi) \sin(\pi \ell/L)]$, $L$ = {length}", ylabel="entropy")
    ax.legend(frameon=False)


def spectrum_panel(ax: Axes, spectrum: list[np.ndarray], velocity: float) -> None:
    half = len(spectrum) - 1
    momenta = np.repeat(np.arange(half + 1), list(map(len, spectrum)))
    energies, loops = np.vstack(spectrum).T
    dimensions = (energies - energies.min()) * half / (np.pi * velocity)
    marks = [np.abs(loops - y) < 0.1 for y in LOOPS.values()]
    if not np.any(marks, axis=0).all():
        raise RuntimeError(f"some level lies in neither sector: the loop eigenvalues are {loops}")
    for (sector, y), own, marker in zip(LOOPS.items(), marks, "os", strict=True):
        (dots,) = ax.plot(momenta[own], dimensions[own], marker, ms=4, label=f"ends {sector}")
        print(
            f"ends {sector}: loop eigenvalues within {np.abs(loops[own] - y).max():.0e} of {y:.4f}"
        )
        for at_pi, text in PRIMARIES[sector]:
            n, exact, side = half * at_pi, float(Fraction(text)), 1 if at_pi else -1
            found = min(dimensions[own & (momenta == n)], key=lambda x: abs(x - exact))
            print(f"  momentum {n}: scaling dimension {found:.4f}, published {text}")
            for spin, x in tower(exact):
                place = n - side * spin
                if x < dimensions[momenta == place].max() + 0.25:  # higher ones were not sought
                    ax.hlines(x, place - 0.4, place + 0.4, dots.get_color(), linewidth=0.8)
            align = "left" if at_pi else "right"
            ax.text(n + 0.5 * side, exact, text, color=dots.get_color(), ha=align, va="center")
    ax.set(xlabel=f"momentum $n$, $L$ = {2 * half}", ylabel=r"$(E - E_0) L / 2 \pi v$")
    ax.set(xlim=(-1.6, half + 1.8), xticks=range(0, half + 1, 3))
    ax.legend(frameon=False, loc="lower center")


def main() -> None:
    arguments, lengths = options(__doc__, paper_sizes=False), (12, 16, 20, 24)
    figure, axes = plt.subplot_mosaic(
        "ab;cc", figsize=(8.5, 8), height_ratios=(2, 3), layout="constrained"
    )
    energy_panel(axes["a"], lengths)
    entropy_panel(axes["b"], 24)
    spectrum_panel(axes["c"], golden_spectrum(36, arguments.output), golden_velocity(lengths))
    figure.savefig(arguments.output / "chains.png", dpi=100)


if __name__ == "__main__":
    main()
