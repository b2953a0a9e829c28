"""Chains of anyons with no braiding. Levels come from explicit matrices, or from the Potts ring."""

import gc
import itertools
import json
from functools import cache, reduce

import catalogue
import numpy as np
import pytest
from places import DATA
from systems import all_sectors, dense, random_state, spectrum

import jaxanyons as ja
from jaxanyons.cli import main
from jaxanyons.lattices import Lattice, chain, ladder, square
from jaxanyons.space import path_rows

TY_FILE = DATA / "models" / "tambara_yamagami_z3.toml"
TY = ja.models.load(TY_FILE)


@cache
def haagerup():
    return ja.models.load(catalogue.ROOT / "unbraided" / "haagerup_h3")


def same(first, second, tolerance=1e-11):
    np.testing.assert_allclose(first, second, rtol=0, atol=tolerance)


def test_the_tambara_yamagami_ring_is_twice_the_potts_ring():
    clock, shift = np.diag(np.exp(2j * np.pi * np.arange(3) / 3)), np.roll(np.eye(3), 1, 0)

    def on(site, matrix):
        return reduce(np.kron, [matrix if i == site % 5 else np.eye(3) for i in range(5)])

    terms = [on(i, shift) for i in range(5)] + [
        on(i, clock) @ on(i + 1, clock.conj()) for i in range(5)
    ]
    potts = -sum(np.eye(243) + own + own.conj().T for own in terms) / 3
    levels = spectrum(-ja.fusion_projector(ja.Basis(TY, chain(10), {"m": 10}), "0"))
    same(levels, np.repeat(np.linalg.eigvalsh(potts), 2))
    same(levels[:6], [-7.46688153] * 2 + [-7.31839331] * 4, 1e-8)


@catalogue.needs_catalogue
@pytest.mark.parametrize(
    ("length", "count", "dim", "levels"),
    [(6, 6, 1302, [-5.27198005, -5.11615140]), (5, 3, 360, [-4.56155281, -4.42339089])],
)
@pytest.mark.parametrize("least_for_paths", [0, 10**6])
def test_the_haagerup_ring(length, count, dim, levels, least_for_paths, monkeypatch):
    """The Hamiltonian of arXiv:2110.03008."""
    monkeypatch.setattr(path_rows, "LEAST_FUSION_DIM", least_for_paths)
    gc.collect()

    def build(momentum):
        basis = ja.Basis(haagerup(), chain(length), {"4": count}, momentum=momentum)
        return ja.hopping(basis) - ja.fusion_projector(basis, "4")

    found = all_sectors(build, chain(length))
    assert len(found) == dim
    same(found[:3], [*levels, levels[1]], 1e-8)


@pytest.mark.parametrize("periodic", [True, False])
def test_without_its_r_symbols_a_model_has_the_same_chains(periodic, tmp_path):
    text = (DATA / "models" / "fibonacci.toml").read_text(encoding="utf-8")
    (tmp_path / "bare.toml").write_text("braided = false\n" + text.partition("[R]")[0], "utf-8")

    def results(model):
        basis = ja.Basis(model, chain(6, periodic), 4, momentum=1 if periodic else None)
        fewer = ja.Basis(model, chain(6, periodic), 2, momentum=0 if periodic else None)
        B, psi = ja.pair_creation(fewer, basis), random_state(basis.dim)
        H = ja.hopping(basis, 1j) + ja.repulsion(basis) + ja.interaction(basis, lambda r: 1 / r)
        H += ja.cluster_projector(basis, [2, 1, 0], "1") + B @ B.adjoint() + ja.potential(basis, 1)
        H += ja.local(basis, [0, 1, 2], {"tau": [[1, 2j], [3, 4]]})
        return [*dense(H).ravel(), ja.entanglement(basis, psi, range(3)).entropy]

    same(results(ja.models.load(tmp_path / "bare.toml")), results(ja.models.fibonacci()))


def test_a_pair_has_the_entropy_of_its_quantum_dimension(tmp_path):
    basis = ja.Basis(TY, chain(4, False), {"m": 4})
    psi = basis.product_state(range(4), ("0", "m", "0"))
    same([ja.entanglement(basis, psi, range(n)).entropy for n in (1, 2)], [np.log(3) / 2, 0])
    ja.save(tmp_path / "psi.npz", psi, basis)
    same(ja.load(tmp_path / "psi.npz", basis), psi)
    with pytest.raises(ValueError, match=r"model\.F"):
        ja.load(tmp_path / "psi.npz", ja.Basis(TY.conjugate(), chain(4, False), {"m": 4}))


def test_k_and_minus_k_may_differ():
    """The chiral Potts ring. With a braiding, real weights would make these sectors equal."""
    lattice = Lattice(5, 1, [(0, 0), (0.5, 0)], [(0, 1, 0, 0), (1, 0, 1, 0)], (True, False))

    def build(momentum):
        basis = ja.Basis(TY, lattice, {"m": 10}, momentum=momentum)
        return ja.fusion_projector(basis, "1", (1, 2)) + ja.fusion_projector(basis, "0", (0, 1))

    lowest = [spectrum(build(k))[0] for k in range(5)]
    assert abs(lowest[1] - lowest[4]) > 0.1
    same([own.energies[0] for own in ja.sweep(build(0)).values()], lowest)


@catalogue.needs_catalogue
def test_the_total_charge_follows_the_order_by_x_where_fusion_does_not_commute():
    """In H3, 2 × 4 = 5 and 4 × 2 = 6."""
    basis, first_bond = ja.Basis(haagerup(), chain(3), {"2": 1, "4": 2}), [1, 0, 0]
    left, right = (dense(ja.potential(basis, {"2": np.eye(3)[site]})) for site in (0, 1))
    for total, expected in (("5", left), ("6", right)):
        same(dense(ja.fusion_projector(basis, total, first_bond)) @ (left + right), expected)
        same(
            dense(ja.cluster_projector(basis, [1, 0], total, first_bond)) @ (left + right), expected
        )


@catalogue.needs_catalogue
def test_entanglement_where_the_order_changes_the_trees():
    basis = ja.Basis(haagerup(), chain(6, False), {"4": 4, "5": 1}, ends=("4", "5"))
    psi, pair = random_state(basis.dim), [1, 0, 0, 0, 0, 0]
    blocks = ja.entanglement(basis, psi, range(2)).spectrum
    for total in haagerup().charges:
        found = sum(p.sum() for (n, c), p in blocks.items() if sum(n) == 2 and c == total)
        same(found, ja.expectation(ja.fusion_projector(basis, total, pair), psi))
    for cut in (3, 4):
        same(sum(map(np.sum, ja.entanglement(basis, psi, range(cut)).spectrum.values())), 1)


def test_a_group_that_does_not_commute(tmp_path):
    group = ["".join(p) for p in itertools.permutations("012")]
    rules = [f'"{p} x {q}" = "{"".join(p[int(i)] for i in q)}"' for p in group for q in group]
    text = f"charges = {group}\n[fusion]\n" + "\n".join(rules)
    (file := tmp_path / "s3.toml").write_text("braided = false\n" + text)
    model = ja.models.load(file)
    assert [model.F("102", "021", "012", d).shape for d in ("120", "201")] == [(1, 1), (0, 0)]
    # Round the ring, 102 × 021 × 201 is the vacuum, but 021 × 102 × 201 is not.
    with pytest.raises(ValueError, match="from 0 to 6 fusion states, depending on their order"):
        ja.Basis(model, chain(4), {"102": 1, "021": 1, "201": 1})
    file.write_text(text + "\n[R]")
    with pytest.raises(ValueError, match="conflicts with an earlier rule"):
        ja.models.load(file)


@catalogue.needs_catalogue
def test_the_catalogues_tambara_yamagami_table():
    model = ja.models.load(catalogue.ROOT / "unbraided" / "tambara_yamagami_z3" / "F.txt")
    levels = spectrum(-ja.fusion_projector(ja.Basis(model, chain(10), {"4": 10}), "1"))
    same(levels[:6], [-7.46688153] * 2 + [-7.31839331] * 4, 1e-8)


def test_a_toml_file_must_say_that_it_has_no_braiding(tmp_path):
    text, file = TY_FILE.read_text(encoding="utf-8"), tmp_path / "model.toml"
    for wrong, message in [
        (text.replace("braided = false", ""), r"Add a table \[R\].*`braided = false`"),
        (text.replace("braided = false", "braided = true"), "has no R-symbols"),
        (text + "[R]", r"says `braided = false`, but has a table \[R\]"),
        (text.replace('"m 1 m 1" = "w"', ""), "pentagon"),
    ]:
        file.write_text(wrong, encoding="utf-8")
        with pytest.raises(ValueError, match=message):
            ja.models.load(file)


@pytest.mark.parametrize(
    "call",
    [
        lambda: TY.spins,
        lambda: TY.s_matrix,
        lambda: TY.R("m", "m", "0"),
        lambda: ja.models.product(TY, ja.models.semion()).conjugate().spins,
        lambda: ja.Basis(TY, square(3, 3), {"m": 2}),
        lambda: ja.Basis(TY, ladder(3, periodic=False), {"m": 2}),
        lambda: ja.Basis(TY, chain(4), {"m": 2}, ends=("0", "0")),
        lambda: ja.Basis(TY, chain(4), {"m": 2}, hard_core=False),
        lambda: ja.Basis(TY, zigzag((0, 0, 1, 0)), {"m": 2}),
        lambda: ja.Basis(TY, Lattice(10, 1, [(0, 0)], [(0, 0, 1, 0), (0, 0, -3, 1)]), {"m": 2}),
        lambda: ja.exchange(ja.Basis(TY, chain(4), {"m": 2}), 0, 1),
        lambda: ja.local(ja.Basis(TY, chain(4), {"m": 4}), [2, 1, 0], {"m": np.eye(3)}),
        lambda: ja.boundary_probabilities(ja.Basis(TY, chain(2), {"m": 2}), np.ones(6)),
    ],
)
def test_what_needs_r_is_refused(call):
    with pytest.raises(ValueError, match=r"needs a braiding, but .* has no R-symbols"):
        call()


def zigzag(*further_bonds):
    bonds = [(1, 0, 0, 0), (1, 0, -1, 0), *further_bonds]
    return Lattice(3, 1, [(0.5, 0.5), (0, 0)], bonds, (True, False))


def test_a_chain_may_have_several_sites_in_a_cell():
    bases = (ja.Basis(TY, lattice, {"m": 4}) for lattice in (zigzag(), chain(6)))
    same(*(spectrum(ja.hopping(basis) - ja.fusion_projector(basis, "1")) for basis in bases))


def test_the_command_line(capsys):
    assert main(["models", "--model", str(TY_FILE)]) == 0
    assert "TY(Z3): unbraided" in capsys.readouterr().out
    system = "--lattice chain:10 --anyons m=10 --momentum all --channel 0=-1 --json"
    assert main(["spectrum", "--model", str(TY_FILE), *system.split()]) == 0
    sectors = json.loads(capsys.readouterr().out)["sectors"]
    same(min(own["energies"][0] for own in sectors), -7.46688153, 1e-8)
