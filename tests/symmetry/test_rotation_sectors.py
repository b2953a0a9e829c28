"""A rotation sector is the eigenspace of `rotation` within its momentum sector."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gauges import random_gauge
from places import DATA
from systems import REP_A4, dense, described, random_state, spectrum

import jaxanyons as ja
from jaxanyons.lattices import honeycomb, kagome, square, triangular
from jaxanyons.models.names import by_name
from jaxanyons.operators.maps.unfolding import unfolding
from jaxanyons.operators.operator import terms_of
from jaxanyons.space.basis import sector_of
from jaxanyons.symmetry.dimensions import exact_dimensions
from jaxanyons.symmetry.native import twins

m = ja.models
FIBONACCI = m.fibonacci()
# From explicit matrices that share no code with this project.
REFERENCE = json.loads((DATA / "rotations.json").read_text())
# {name: (model, lattice, anyons, momentum, n, further options)}
SYSTEMS = {
    "square": (random_gauge(FIBONACCI, 1), square(4, 4), 4, (2, 2), 4, {}),
    "edge of the zone": (FIBONACCI, square(4, 4), 3, (0, 2), 2, {}),
    "one direction": (m.semion(), square(4, 3), 2, (2, None), 2, {}),
    "real space": (FIBONACCI, square(3, 3), 3, None, 4, {}),
    "triangular": (m.ising(), triangular(3, 3), {"sigma": 2, "psi": 1}, (0, 0), 6, {}),
    "corner of the zone": (FIBONACCI, triangular(3, 3), 3, (1, 2), 3, {}),
    "honeycomb": (m.fermion(), honeycomb(3, 3), 3, (2, 1), 3, {}),
    "kagome": (FIBONACCI, kagome(2, 2), 3, (0, 0), 6, {}),
    "kagome, half": (m.cyclic(3, 2), kagome(2, 2), 3, (1, 0), 2, {}),
    "multiplicities": (REP_A4, square(3, 2), {"3": 3}, (0, 1), 2, {}),
    "shared sites": (
        m.toric_code(),
        square(3, 3),
        {"e": 2, "m": 2},
        (0, 0),
        4,
        {"hard_core": False},
    ),
    "shared, unlike": (
        m.su2(4),
        triangular(2, 2),
        {"1": 2, "2": 1},
        (0, 0),
        6,
        {"hard_core": False},
    ),
    "soft bosons": (m.boson(), square(3, 3), 4, (0, 0), 4, {"hard_core": False}),
    "full": (FIBONACCI, square(3, 3), 9, (0, 0), 4, {}),
    "full, in one direction": (FIBONACCI, square(4, 2), 8, (2, None), 2, {}),
    "full, abelian": (m.semion(), square(2, 2), 4, (1, 1), 4, {}),
}
CORNERS = [[(0, 0), (x, y), (x - y, y + x)] for x, y in [(1, 0), (0, 1), (-1, 0), (0, -1)]]
CHIRALITY = {"tau": [[0.2, 1j], [-1j, 0]]}


def same(first, second):
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-11)


def bases(name, **more):
    """The whole momentum sector, and its rotation sectors."""
    model, lattice, anyons, momentum, n, options = SYSTEMS[name]
    rotations = [None, *((own, n) for own in range(n))]
    whole, *parts = (
        ja.Basis(model, lattice, anyons, momentum=momentum, rotation=own, **options, **more)
        for own in rotations
    )
    return whole, parts


def four(rotation=1, **options):
    return ja.Basis(FIBONACCI, square(4, 4), 4, momentum=(0, 0), rotation=rotation, **options)


def isometry(basis):
    return dense(unfolding(sector_of(basis))) if basis.rotation else np.eye(basis.dim)


def hamiltonian(basis):
    H = ja.hopping(basis) + 0.4 * ja.repulsion(basis) + ja.interaction(basis, lambda r: 1 / (1 + r))
    is_hard = sector_of(basis).system.hard_core
    return H + 0.7 * ja.fusion_projector(basis, basis.model.charges[0]) if is_hard else H


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: f"{case['anyons']} {case['lattice']}")
def test_the_reference_values(case):
    lattice = getattr(ja.lattices, case["lattice"])(case["L"], case["L"])
    for own, (dim, levels) in enumerate(zip(case["dims"], case["levels"], strict=True)):
        basis = ja.Basis(
            by_name(case["model"]), lattice, case["anyons"], momentum=case["k"], rotation=own
        )
        assert (basis.dim, basis.rotation) == (dim, (own, case["order"]))
        np.testing.assert_allclose(ja.eigvalsh(ja.hopping(basis))[:3], levels, atol=1e-10)


def test_one_fibonacci_anyon_at_rest_has_m_3():
    options = {"momentum": (0, 0)}
    dims = [ja.Basis(FIBONACCI, square(4, 4), 1, rotation=own, **options).dim for own in range(4)]
    assert dims == [0, 0, 0, 1]


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_sector_is_an_eigenspace_and_together_they_are_the_whole(name):
    whole, parts = bases(name)
    U, H = dense(ja.rotation(whole, n := len(parts))), dense(hamiltonian(whole))
    labels, label_of = whole.model.topological_part
    spins = [labels.spins[label_of[whole.model.charges.index(a)]] for a in whole.anyons]
    h = np.angle(np.multiply(spins, np.exp(-1e-14j))) @ list(whole.anyons.values()) / (2 * np.pi)
    for own, basis in enumerate(parts):
        E, value = isometry(basis), np.exp(-2j * np.pi * (own + h) / n)
        same(E.conj().T @ E, np.eye(basis.dim))
        same(U @ E, value * E)
        same(H @ E, E @ dense(hamiltonian(basis)))
        same(dense(ja.rotation(basis, n)), value * np.eye(basis.dim))
    assert sum(basis.dim for basis in parts) == whole.dim
    if (sector := sector_of(parts[0])).system.hard_core:
        numbers = [sector_of(basis).number for basis in parts]
        assert exact_dimensions(sector.symmetry, numbers) == [basis.dim for basis in parts]


def test_two_free_fermions_have_the_angular_momenta_of_their_waves():
    """Each star of four waves q gives two pairs (q, -q), with m = 1 and m = 3."""
    waves = [(x, y) for x in (1, 2) for y in (0, 1, 2)]
    pairs = np.sort([-4 * np.cos(2 * np.pi * np.array(q) / 5).sum() for q in waves])
    for own in range(4):
        basis = ja.Basis(m.fermion(), square(5, 5), 2, momentum=(0, 0), rotation=own)
        same(spectrum(ja.hopping(basis)), pairs if own % 2 else [])


def test_a_plain_m_takes_the_largest_turn():
    def rotation(model=FIBONACCI, lattice=None, momentum=(0, 0)):
        return ja.Basis(model, lattice or square(4, 4), 2, momentum=momentum, rotation=-1).rotation

    assert rotation() == (3, 4)
    assert rotation(momentum=(2, 0)) == rotation(lattice=square(4, 3)) == (1, 2)
    assert rotation(model=m.cyclic(2, 2)) == (1, 2)
    assert rotation(lattice=triangular(3, 3), momentum=(1, 2)) == (2, 3)
    with pytest.raises(ValueError, match=r"momentum \(1, 0\)"):
        rotation(momentum=(1, 0))
    assert four((0, 1)) == four(None)
    assert four(None).rotation is None
    assert four(1) != four(3)
    assert "rotation=(1, 4)" in repr(four(1))
    assert four().momenta == four(None).momenta


@pytest.mark.parametrize("bad", [0.5, "1", (1, 2, 3), (1.0, 4), (1, 0), True])
def test_a_rotation_that_is_no_integer_or_pair(bad):
    with pytest.raises((TypeError, ValueError), match=r"rotation|2π/n"):
        four(bad)


@pytest.mark.parametrize("devices", [None, 3])
@pytest.mark.parametrize("kernel", ["", "xla"])
@pytest.mark.parametrize("staged", [False, True])
def test_the_kernels_and_their_gradients(kernel, devices, staged, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", kernel)
    monkeypatch.setattr("jaxanyons.space.sector._IN_USE", {})
    if staged:
        monkeypatch.setattr("jaxanyons.tables.building.ALWAYS_IN_STAGES", 0)
    basis = ja.Basis(FIBONACCI, square(4, 4), 5, momentum=(0, 0), rotation=3, devices=devices)
    H, psi = ja.hopping(basis), random_state(basis.dim)
    assert any(step.images for step in terms_of(H).kernel().tables[0].passes)
    same(H @ psi, dense(H) @ psi)
    slope = jax.jit(jax.grad(lambda g, H: ja.expectation(g * H, psi)))(0.3, H)
    same(slope, (psi.conj() @ dense(H) @ psi).real)
    E = unfolding(sector_of(basis))
    same(E @ psi, dense(E) @ psi)
    same(E.adjoint() @ (phi := random_state(E.shape[0])), dense(E).conj().T @ phi)


@pytest.mark.parametrize("name", ["square", "triangular", "kagome", "shared sites", "full"])
def test_the_jax_kernel_with_every_kind_of_short_orbit(name, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", "xla")
    basis = max(bases(name, dtype="complex64")[1], key=lambda own: own.dim)
    H, psi = hamiltonian(basis), random_state(basis.dim)
    np.testing.assert_allclose(H @ psi, dense(H) @ psi, atol=2e-5)


@pytest.mark.parametrize("lattice", [square(4, 4), triangular(3, 3)], ids=str)
def test_the_native_listing(lattice, monkeypatch):
    def matrix():
        monkeypatch.setattr("jaxanyons.space.sector._IN_USE", {})
        basis = ja.Basis(FIBONACCI, lattice, 4, momentum=(0, 0), rotation=2)
        return sector_of(basis).rows.orbits.by_translation.is_native, dense(ja.hopping(basis))

    plain = matrix()
    monkeypatch.setattr(twins, "_LEAST_ROWS", 0)
    if not (native := matrix())[0]:
        pytest.skip("there is no C++ compiler")
    assert not plain[0]
    same(native[1], plain[1])


TERMS = {
    "potential": lambda basis, g: ja.potential(basis, {"tau": g}),
    "weighted repulsion": lambda basis, g: ja.repulsion(basis, g * np.ones(2)),
    "corners": lambda basis, g: sum(ja.cluster_projector(basis, s, "tau", g) for s in CORNERS),
    "lines": lambda basis, g: (
        ja.cluster_projector(basis, [(0, 0), (1, 0), (2, 0)], "1", g)
        + ja.cluster_projector(basis, [(1, 2), (1, 1), (1, 0)], "1", g)
    ),
    "chirality": lambda basis, g: sum(ja.local(basis, s, CHIRALITY, g) for s in CORNERS),
    "a product": lambda basis, g: g * ja.hopping(basis) @ ja.repulsion(basis) @ ja.hopping(basis),
}


@pytest.mark.parametrize("name", TERMS)
def test_every_symmetric_term(name):
    term, E, psi = TERMS[name], isometry(four()), random_state(four().dim)
    matrix = dense(term(four(), 1.0))
    same(dense(term(four(None), 1.0)) @ E, E @ matrix)
    same(jax.jit(lambda g: term(four(), g) @ psi)(0.5), 0.5 * matrix @ psi)


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (lambda basis: ja.hopping(basis, (1, 1 + 1e-9)), "hopping breaks the rotation"),
        (lambda basis: ja.hopping(basis, 1j), "hopping breaks the rotation"),
        (lambda basis: ja.hopping(basis, flux=(1e-6, 0)), "flux breaks the rotation"),
        (lambda basis: ja.hopping(basis, field=1), "magnetic field"),
        (lambda basis: ja.repulsion(basis, (1, 2)), "breaks the rotation"),
        (lambda basis: ja.fusion_projector(basis, "1", (1, 0)), "breaks the rotation"),
        (lambda basis: ja.exchange(basis, (0, 0), (1, 0)), "breaks the rotation"),
        (lambda basis: ja.spectral_flow(ja.hopping(basis), [(0.1, 0)]), "flux breaks"),
        (lambda basis: ja.eigvalsh(ja.cluster_projector(basis, CORNERS[0], "1")), "breaks the"),
        (
            lambda basis: (
                sum(ja.local(basis, s, CHIRALITY, i) for i, s in enumerate(CORNERS, 1))
                @ np.ones(basis.dim)
            ),
            "breaks the rotation",
        ),
    ],
)
def test_a_coupling_that_breaks_the_turn_is_refused(term, reason):
    with pytest.raises(ValueError, match=reason):
        term(four())


def test_couplings_on_sites_and_on_a_smaller_turn():
    def basis(n):
        return ja.Basis(m.semion(), honeycomb(3, 3), 2, momentum=(0, 0), rotation=(0, n))

    staggered = np.broadcast_to([1.0, -1.0], (3, 3, 2))
    assert abs(dense(ja.potential(basis(3), staggered))).max() == pytest.approx(2)
    with pytest.raises(ValueError, match="potential breaks the rotation by 2π/6"):
        ja.potential(basis(6), staggered)
    assert abs(dense(ja.hopping(four((0, 2)), (1, 0.5)))).max() > 0.5


def test_traced_couplings_that_break_the_turn_give_nan():
    psi = random_state(four().dim)
    assert jnp.isnan(jax.jit(lambda t: ja.hopping(four(), t) @ psi)(np.array([1, 0.9]))).all()
    with pytest.raises(ValueError, match="traced flux"):
        jax.jit(lambda flux: ja.hopping(four(), flux=flux) @ psi)(np.zeros(2))


@pytest.mark.parametrize("sites", CORNERS)
def test_a_traced_cluster_that_lacks_its_turns_is_refused(sites):
    """With three anyons, some corners are in no row, and would silently count as 0."""
    basis = ja.Basis(FIBONACCI, square(4, 4), 3, momentum=(0, 0), rotation=3)
    H, psi = ja.hopping(basis), random_state(basis.dim)
    P = ja.cluster_projector(basis, sites, "tau")
    for call in (
        lambda: jax.jit(ja.expectation)(P, psi),
        lambda: jax.grad(lambda g: ja.expectation(H + g * P, psi))(0.0),
        lambda: ja.evolve(lambda t: H + t * P, psi, [1.0]),
    ):
        with pytest.raises(ValueError, match="breaks the rotation"):
            call()


@pytest.mark.parametrize("momentum", [(0, 0), None])
def test_traced_turns_of_a_cluster_with_other_weights_give_nan(momentum, monkeypatch):
    monkeypatch.setattr("jaxanyons.operators.clusters.LEAST_WORK", 0)
    basis = ja.Basis(FIBONACCI, square(4, 4), 3, momentum=momentum, rotation=3)
    weights = 1.0 if momentum else np.eye(16)[5].reshape(4, 4)
    first, *others = (ja.cluster_projector(basis, own, "tau", weights) for own in CORNERS)
    assert jnp.isnan(jax.jit(ja.expectation)(first + 0 * sum(others), random_state(basis.dim)))


def test_each_coupling_gets_its_share_of_a_gradient():
    whole, parts = bases("kagome")

    def slopes(basis, psi):
        def energy(t, v, w):
            H = ja.hopping(basis, t) + ja.potential(basis, v) + ja.repulsion(basis, w)
            return ja.expectation(H, psi)

        found = jax.grad(energy, (0, 1, 2))(np.ones(6), np.ones((2, 2, 3)), np.ones((2, 2, 6)))
        return np.concatenate(found, axis=None)

    psi = random_state(parts[1].dim)
    same(slopes(parts[1], psi), slopes(whole, isometry(parts[1]) @ psi))


def test_each_of_the_turned_clusters_gets_its_share_too():
    def slopes(basis, psi):
        def energy(w):
            terms = [ja.cluster_projector(basis, s, "1", w[i]) for i, s in enumerate(CORNERS)]
            return ja.expectation(sum(terms), psi)

        return jax.grad(energy)(np.ones(4))

    psi = random_state(four().dim)
    same(slopes(four(), psi), slopes(four(None), isometry(four()) @ psi))


@pytest.mark.long
def test_a_drive_of_turned_clusters_and_its_gradient():
    def echo(g, basis, psi):
        T, V = ja.hopping(basis), TERMS["corners"](basis, 1.0)
        state = ja.evolve(lambda t: T + g * jnp.sin(t) * V, psi, [0.5], tol=1e-10).state
        return abs(jnp.vdot(psi, state)) ** 2

    psi = random_state(four().dim)
    found = jax.value_and_grad(echo)(0.7, four(), psi)
    expected = jax.value_and_grad(echo)(0.7, four(None), isometry(four()) @ psi)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("name", ["square", "real space", "triangular", "honeycomb"])
def test_observables_are_those_of_the_same_state_in_the_whole_sector(name):
    whole, parts = bases(name)
    basis = max(parts, key=lambda own: own.dim)
    psi, charge = random_state(basis.dim), next(iter(basis.anyons))
    sites = [(0, 0), (1, 0), (1, 2), (2, 2)][: sum(basis.anyons.values())]
    sites = [(*site, 1) for site in sites] if name == "honeycomb" else sites
    observables = [
        lambda basis, psi: basis.density(psi, charge),
        lambda basis, psi: ja.density_correlations(basis, psi, (charge, None)),
        ja.structure_factor,
        lambda basis, psi: ja.bond_currents(ja.hopping(basis), psi),
        lambda basis, psi: list(ja.fusion_probabilities(basis, psi).values()),
        lambda basis, psi: list(ja.amplitudes(basis, psi, sites).values()),
        lambda basis, psi: ja.entanglement(basis, psi, range(-1, 1)).entropy,
    ]
    for observable in observables:
        same(observable(basis, psi), observable(whole, isometry(basis) @ psi))


def test_correlations_of_pairs_and_of_particles():
    options = {"model": m.boson(), "lattice": square(3, 3), "anyons": 3, "momentum": (0, 0)}
    basis, whole = ja.Basis(**options, rotation=1), ja.Basis(**options)
    psi = random_state(basis.dim)
    for observable in (ja.pair_correlations, ja.momentum_distribution):
        same(observable(basis, psi), observable(whole, isometry(basis) @ psi))


def test_snapshots_show_all_the_turns():
    basis = ja.Basis(m.boson(), square(5, 5), 1, rotation=1)
    pictures = ja.snapshots(basis, basis.product_state([(1, 0)]), 400)
    assert np.argwhere(pictures.any(axis=0)).tolist() == [[0, 1], [0, 4], [1, 0], [4, 0]]


def test_a_response_leads_out_of_the_sector():
    basis, whole = four(0), four(None)
    psi, options = ja.eigh(ja.hopping(basis)).states[0], {"tol": 1e-9, "broadening": 0.5}
    found, expected = (
        ja.dynamical_structure_factor(ja.hopping(own), state, (1, 0), [1.0, 3.0], **options).values
        for own, state in ((basis, psi), (whole, isometry(basis) @ psi))
    )
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    "sites", [[(0, 0), (1, 0), (3, 1), (2, 3)], [(0, 0), (1, 0), (0, 1), (1, 1)]]
)
def test_a_product_state_is_projected(sites):
    whole = np.asarray(four(None).product_state(sites))
    for basis in map(four, range(4)):
        part = isometry(basis).conj().T @ whole
        if np.linalg.norm(part) > 1e-9:
            same(basis.product_state(sites), part / np.linalg.norm(part))
        else:
            with pytest.raises(ValueError, match="no part with rotation"):
                basis.product_state(sites)


def test_pair_creation_is_the_block_between_two_sectors():
    def basis(count, rotation):
        return ja.Basis(FIBONACCI, square(3, 3), count, momentum=(0, 0), rotation=rotation)

    # A quarter turn takes these weights to a multiple of themselves, so each m leads to one other.
    weights, nonzero = (1, np.exp(0.4j * np.pi)), 0
    whole = dense(ja.pair_creation(basis(2, None), basis(4, None), weights))
    for before, after in itertools.product((0, 2, None), (0, 1, 2, 3)):
        source, target = basis(2, before), basis(4, after)
        block = dense(B := ja.pair_creation(source, target, weights))
        same(block, isometry(target).conj().T @ whole @ isometry(source))
        nonzero += before is not None and abs(block).max() > 1e-9
    assert nonzero == 2
    same(B.adjoint() @ (psi := random_state(target.dim)), block.conj().T @ psi)
    from_nothing = dense(ja.pair_creation(None, basis(2, None)))
    same(dense(ja.pair_creation(None, basis(2, 2))), isometry(basis(2, 2)).conj().T @ from_nothing)


def test_an_empty_sector_has_no_levels():
    basis = ja.Basis(FIBONACCI, square(4, 4), 2, momentum=(0, 0), rotation=1)
    H = ja.hopping(basis)
    assert (H @ np.zeros(0)).shape == ja.eigvalsh(H).shape == (0,)


def test_the_vectors_are_a_quarter_of_the_size():
    setup = described(FIBONACCI, square(6, 6), 9, (0, 0))
    turned, number = setup.with_sector((0, 0), 0)
    dims = exact_dimensions(turned.symmetry, range(number, number + 4))
    assert sum(dims) == exact_dimensions(setup.symmetry, [0])[0]
    assert max(dims) < 0.2501 * sum(dims)


def test_the_native_listing_with_an_orbit_that_no_rotation_sector_has(monkeypatch):
    """Half a turn round the torus exchanges two fermions, and both kept momenta are even there."""
    monkeypatch.setattr(twins, "_LEAST_ROWS", 0)
    monkeypatch.setattr("jaxanyons.space.sector._IN_USE", {})
    bases = (ja.Basis(m.fermion(), square(4, 4), 2, momentum=(0, 0), rotation=r) for r in range(4))
    levels = np.concatenate([np.linalg.eigvalsh(dense(ja.hopping(basis))) for basis in bases])
    pairs = [(x, y) for x, y in np.ndindex(4, 4) if (x, y) < (-x % 4, -y % 4)]
    same(np.sort(levels), np.sort(-4 * np.cos(np.pi / 2 * np.array(pairs)).sum(axis=1)))
