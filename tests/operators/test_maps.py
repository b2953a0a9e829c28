"""Creating anyons: the projector identities, the algebra of particles, symmetry, and the kernel."""

import gc
import weakref

import jax
import numpy as np
import pytest
from gauges import random_gauge
from systems import REP_A4, dense, momenta, one_particle_matrix, random_state

import jaxanyons as ja
from jaxanyons.arrays import multilinear
from jaxanyons.configurations import braiding
from jaxanyons.kernels import pieces
from jaxanyons.kernels.native import library
from jaxanyons.lattices import Lattice, chain, honeycomb, ladder, square, triangular
from jaxanyons.models.names import by_name
from jaxanyons.operators.maps.creation import to_subgroup
from jaxanyons.operators.operator import terms_of
from jaxanyons.space import path_rows, sector
from jaxanyons.space.basis import sector_of
from jaxanyons.tables.building import kernel_name

fibonacci, fermion = ja.models.fibonacci(), ja.models.fermion()
Z3 = ja.models.cyclic(3, 2)
ONE, TWO = Z3.charges[1:]


def same(first, second, tolerance=1e-11):
    np.testing.assert_allclose(first, second, rtol=0, atol=tolerance)


def bases(model, lattice, *counts, **options):
    return [ja.Basis(model, lattice, n, **options) if n else None for n in counts]


def one_by_one(shape):
    return np.eye(np.prod(shape)).reshape(-1, *shape)


@pytest.mark.parametrize(
    ("model", "lattice", "counts", "options"),
    [
        (random_gauge(fibonacci, 0), triangular(3, 2), (2, 4), {}),
        (by_name("semion"), honeycomb(2, 2), (2, 4), {}),
        (by_name("ising"), square(3, 2, (False, True)), (1, 3), {"ends": ("1", "sigma")}),
        (random_gauge(REP_A4, 0), square(2, 2), ({"3": 1}, {"3": 3}), {}),
        (fermion, ladder(3), (1, 3), {}),
    ],
)
def test_the_two_projector_identities(model, lattice, counts, options):
    source, target = bases(model, lattice, *counts, **options)
    links = lattice.links
    for weights in one_by_one(links.start.shape)[links.exists.ravel()]:
        B = dense(ja.pair_creation(source, target, weights))
        ends = np.isin(
            np.arange(lattice.n_sites), [links.start[weights > 0], links.end[weights > 0]]
        )
        anyons = dense(ja.potential(source, 1.0 * ends.reshape(lattice.shape))).diagonal()
        same(B.conj().T @ B, np.diag(anyons == 0))
        same(B @ B.conj().T, dense(ja.fusion_projector(target, model.charges[0], weights)))


def test_a_pair_of_unlike_charges_has_the_first_on_the_bonds_start():
    source, target = bases(Z3, square(3, 2), {TWO: 3}, {ONE: 1, TWO: 4})
    weights = np.zeros((3, 2, 2))
    weights[2, 1, 0] = 1
    psi = source.product_state([(0, 0), (1, 1), (2, 0)])
    created = ja.pair_creation(source, target, weights) @ psi
    same([target.density(created, ONE)[2, 1], target.density(created, TWO)[0, 1]], 1)


def test_a_pair_needs_an_empty_bond_even_where_sites_are_shared():
    source, target = bases(by_name("boson"), chain(4), 2, 4, hard_core=False)
    B = dense(ja.pair_creation(source, target, [0, 1, 0, 0]))
    anyons = dense(ja.potential(source, [0, 1, 1, 0])).diagonal()
    same(B.conj().T @ B, np.diag(anyons == 0))


def test_a_pair_that_makes_the_rarer_species_the_commoner_leaves_the_others_in_place():
    counts = [{"sigma": 2, "psi": n} for n in (1, 3)]
    source, target = bases(by_name("ising"), chain(6, False), *counts, ends=("1", "1"))
    B = dense(ja.pair_creation(source, target, np.eye(6)[2]))
    for first, second, lone in [(0, 1, 4), (0, 5, 1), (4, 5, 0)]:
        before = source.product_state({"sigma": [first, second], "psi": [lone]})
        after = target.product_state({"sigma": [first, second], "psi": [lone, 2, 3]})
        same(abs(np.vdot(after, B @ before)), 1)


@pytest.mark.parametrize("model", [random_gauge(fibonacci, 2), by_name("semion"), fermion])
@pytest.mark.parametrize(
    "steps", [[(-1, -1), (0, -1), (1, -1), (1, 0)], [(1, 0), (1, 1), (0, 1), (-1, 1)]]
)
def test_the_phase_is_that_of_a_pair_turned_from_the_x_direction(model, steps):
    """Hops swing the bond's end round its start, in every cell: the seams do not show."""
    lattice = Lattice(4, 4, [(0, 0)], [(0, 0, *step) for step in steps])
    (pair,) = bases(model, lattice, 2)
    vacuum = random_state(ja.pair_creation(None, pair).shape[1])
    for cell in [(0, 0), (3, 3), (1, 3), (1, 1)]:
        states = []
        for bond in range(len(steps)):
            weights = np.zeros((4, 4, len(steps)))
            weights[(*cell, bond)] = 1
            states.append(dense(ja.pair_creation(None, pair, weights)) @ vacuum)
        for i in range(len(steps) - 1):
            step, t = np.subtract(steps[i + 1], steps[i]), np.zeros((4, 4, len(steps)))
            start = steps[i] if tuple(step) in steps else steps[i + 1]
            bond = steps.index(tuple(step if tuple(step) in steps else -step))
            t[(*np.add(cell, start) % 4, bond)] = -1
            same(dense(ja.hopping(pair, t)) @ states[i], states[i + 1])


def test_turning_a_bond_round_gives_the_exchange_phase():
    """A semion pair in the vacuum has R = i, and the angle of (-1, 0) is +π."""
    (pair,) = bases(by_name("semion"), Lattice(2, 1, [(0, 0)], [(0, 0, 1, 0)], (False, False)), 2)
    (back,) = bases(pair.model, Lattice(2, 1, [(0, 0)], [(0, 0, -1, 0)], (False, False)), 2)
    same(dense(ja.pair_creation(None, back)), 1j * dense(ja.pair_creation(None, pair)))


@pytest.mark.parametrize(
    ("model", "lattice", "counts", "options"),
    [
        (fibonacci, square(4, 2), (2, 4), {}),
        (fibonacci, honeycomb(2, 2), (0, 2), {}),
        (fibonacci, square(2, 3, (False, True)), (1, 3), {"ends": ("1", "tau")}),
        (by_name("ising"), triangular(2, 3), ({"psi": 2}, {"psi": 2, "sigma": 2}), {}),
        (Z3, square(3, 2), ({ONE: 1, TWO: 1}, {ONE: 2, TWO: 2}), {}),
        (fermion, square(2, 4), (2, 3), {}),
        (by_name("boson"), square(2, 2), (2, 3), {"hard_core": False}),
    ],
)
def test_sectors_have_the_blocks_of_real_space_in_any_gauge(model, lattice, counts, options):
    """B† H B for a wave q has, in real space, the levels of all the sectors k → k + q."""
    make = ja.creation if model.name in ("boson", "fermion") else ja.pair_creation
    per_cell = len(lattice.bonds) if make is ja.pair_creation else 1
    q, size = np.array(lattice.periodic, int), lattice.size
    wave = np.exp(2j * np.pi * np.moveaxis(np.indices(size), 0, -1) @ (q / size))
    weights = np.array([1, 0.3 + 0.5j, -0.6])[:per_cell]

    def levels(source, target, weights):
        B = dense(make(source, target, weights[..., 0] if make is ja.creation else weights))
        H = ja.hopping(target, flux=0.1 * q) + ja.repulsion(target)
        return np.linalg.eigvalsh(B.conj().T @ dense(H) @ B)

    found = []
    for k in momenta(lattice)[: None if counts[0] else 1]:
        moved = [None if n is None else n + 1 for n in k]
        (source,) = bases(model, lattice, counts[0], momentum=k, **options)
        found += [
            *levels(source, ja.Basis(model, lattice, counts[1], momentum=moved, **options), weights)
        ]
    other = model if make is ja.creation else random_gauge(model, 3)
    expected = levels(*bases(other, lattice, *counts, **options), wave[..., None] * weights)
    assert np.abs(expected).max() > 0.1
    same(np.sort(found), expected, 1e-10)


@pytest.mark.parametrize(("name", "sign"), [("fermion", 1), ("boson", -1)])
def test_particles_obey_their_algebra(name, sign):
    lattice, rng = square(2, 3), np.random.default_rng(0)
    one, two, three = bases(by_name(name), lattice, 1, 2, 3, hard_core=name == "fermion")
    u, v = rng.normal(size=(2, 2, 3)) + 1j * rng.normal(size=(2, 2, 3))
    up, down = (
        [dense(ja.creation(*pair, a)) for a in (u, v)] for pair in [(two, three), (one, two)]
    )
    total = up[0].conj().T @ up[1] + sign * down[1] @ down[0].conj().T
    same(total, np.vdot(u, v) * np.eye(two.dim))
    same(up[0] @ down[1], -sign * up[1] @ down[0])


@pytest.mark.parametrize(
    "lattice", [triangular(3, 2), Lattice(3, 2, [(0, 0)], [(0, 0, -4, 2), (0, 0, 0, 3)])]
)
def test_a_pair_of_fermions_is_two_of_them(lattice):
    one, two, three = bases(fermion, lattice, 1, 2, 3)
    links, sites = lattice.links, one_by_one(lattice.shape)
    weights = np.random.default_rng(0).normal(size=links.start.shape)
    expected = sum(
        w * dense(ja.creation(two, three, sites[i])) @ dense(ja.creation(one, two, sites[j]))
        for w, i, j in zip(weights.flat, links.start.flat, links.end.flat, strict=True)
    )
    same(dense(ja.pair_creation(one, three, weights)), expected)


def test_an_ordinary_particle_beside_anyons_is_free():
    """[H, c†_u] = c†_(h u), since it shares their sites and does not braid with them."""
    model, lattice = by_name("fib*fermion"), square(2, 2)
    _, particle, tau, _ = model.charges
    counts = [{tau: 2, particle: n} for n in (1, 2)]
    source, target = bases(model, lattice, *counts, hard_core=False)
    u = random_state(4)
    create, moved = (
        dense(ja.creation(source, target, own.reshape(2, 2)))
        for own in (u, one_particle_matrix(lattice) @ u)
    )
    same(dense(ja.hopping(target)) @ create - create @ dense(ja.hopping(source)), moved)


def test_an_empty_sector_maps_to_zero():
    (full,) = bases(fermion, chain(3), 3, momentum=1)
    remove = ja.creation(ja.Basis(fermion, chain(3), 2, momentum=0), full).adjoint()
    same(remove @ np.zeros(0), [0])
    assert (remove.adjoint() @ np.ones(1)).shape == (0,)
    same(ja.spectral_function(ja.hopping(full), np.zeros(0), [0.0]).values, [0])


def sector_map(weights=(1, 0.4j), counts=(2, 4), **options):
    (source,) = bases(fibonacci, square(4, 2), counts[0], momentum=(2, 1), **options)
    target = ja.Basis(fibonacci, square(4, 2), counts[1], momentum=(0, 1), **options)
    return ja.pair_creation(source, target, weights)


@pytest.mark.parametrize(
    ("options", "chip"),
    [
        ({}, "cpu"),
        ({"devices": 3}, "cpu"),
        ({"devices": 2, "counts": (0, 2)}, "cpu"),
        ({"dtype": "complex64"}, "tpu"),
    ],
)
def test_a_map_its_adjoint_and_its_gradients_equal_the_matrix(options, chip, monkeypatch):
    evaluate = multilinear._evaluate
    monkeypatch.setattr(multilinear, "_evaluate", lambda _, *a, **k: evaluate(chip, *a, **k))
    monkeypatch.setattr(pieces, "_TILE", 20)
    B, tolerance = sector_map(**options), 1e-5 if "dtype" in options else 1e-12
    matrix, bra, ket = dense(B), random_state(B.shape[0]), random_state(B.shape[1], 1)
    assert np.abs(matrix).max() > 0.1 and (B @ ket).dtype == B.dtype
    same(B @ ket, matrix @ ket, tolerance)
    same(jax.jit(lambda B, bra: B.adjoint() @ bra)(B, bra), matrix.conj().T @ bra, tolerance)
    same(dense(B.adjoint()), matrix.conj().T)
    value = jax.grad(lambda w, ket: (bra @ (sector_map(w, **options) @ ket)).real, (0, 1))
    by_weights, by_ket = jax.jit(value)(np.array([1, 0.4j]), ket)
    same(by_ket, bra @ matrix, tolerance)
    same(by_weights, [bra @ dense(sector_map(w, **options)) @ ket for w in np.eye(2)], tolerance)


def test_rows_in_two_tiles_count_once_in_a_gradient(monkeypatch):
    """Ten rows in tiles of four. <bra|Σ u c†|ket> is linear in u."""
    evaluate = multilinear._evaluate
    monkeypatch.setattr(multilinear, "_evaluate", lambda _, *a, **k: evaluate("tpu", *a, **k))
    monkeypatch.setattr(pieces, "_TILE", 4)
    one, two = bases(fermion, chain(5), 1, 2)
    bra, ket = random_state(two.dim), random_state(one.dim, 1)
    slopes = jax.jit(jax.grad(lambda u: (bra @ (ja.creation(one, two, u) @ ket)).real))(np.ones(5))
    same(slopes, [(bra @ dense(ja.creation(one, two, u)) @ ket).real for u in np.eye(5)])


def test_columns_and_vmap():
    B, weights = sector_map(), np.array([[1, 0.4j], [0, 2]])
    same(B @ np.eye(B.shape[1])[:, :2], dense(B)[:, :2])
    psi = random_state(B.shape[1])
    images = jax.vmap(lambda w: sector_map(w) @ psi)(weights)
    same(images, [dense(sector_map(w)) @ psi for w in weights])


def test_spelled_words_give_the_same_map(monkeypatch):
    values = np.linalg.svd(dense(sector_map()), compute_uv=False)
    jax.clear_caches()
    gc.collect()
    monkeypatch.setattr(braiding, "_SPELLED_FROM", 0)
    same(np.linalg.svd(dense(sector_map()), compute_uv=False), values)


@pytest.mark.parametrize(
    ("name", "value"), [("ends", ("m", "m")), ("hard_core", False), ("dtype", "complex64")]
)
def test_source_and_target_must_differ_only_in_their_anyons(name, value):
    model, lattice = ja.models.toric_code(), chain(5, False)
    source = ja.Basis(model, lattice, {"e": 2})
    target = ja.Basis(model, lattice, {"e": 4}, **{name: value})
    with pytest.raises(ValueError, match=f"must have the same {name}"):
        ja.pair_creation(source, target)


def test_mistakes_are_named():
    two, three, four = bases(fibonacci, chain(5), 2, 3, 4)
    with pytest.raises(ValueError, match=r"antiparticle.*adjoint"):
        ja.pair_creation(four, two)
    with pytest.raises(ValueError, match="nothing local makes or removes one alone"):
        ja.creation(two, three)
    with pytest.raises(ValueError, match="same directions with a momentum"):
        ja.pair_creation(two, ja.Basis(fibonacci, chain(5), 4, momentum=0))
    with pytest.raises(ValueError, match="weights breaks the translation symmetry"):
        ja.pair_creation(*bases(fibonacci, chain(5), 2, 4, momentum=0), np.arange(5))
    with pytest.raises(ValueError, match="psi must be a state of shape"):
        ja.pair_creation(two, four) @ np.ones(four.dim + 1)


def use_kernel(monkeypatch, kernel):
    if kernel == "native" and library.obstacle():
        pytest.skip(library.obstacle())
    monkeypatch.setenv("JAXANYONS_KERNEL", kernel)


def use_path_rows(monkeypatch):
    """Full lattices get fusion paths as rows, even if a basis with the other kind still lives."""
    monkeypatch.setattr(path_rows, "LEAST_FUSION_DIM", 0)
    monkeypatch.setattr(sector, "_IN_USE", weakref.WeakValueDictionary())


def has_path_rows(basis):
    return isinstance(sector_of(basis).rows, path_rows.PathRows)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


# The model, the lattice, the momenta of source and target, and the ends.
FULL = {
    "ring": (fibonacci, chain(6), None, None, None),
    "ring 0 to 0": (fibonacci, chain(6), 0, 0, None),
    "ring 1 to 3": (random_gauge(fibonacci, 1), chain(6), 1, 3, None),
    "ring 3 to 2": (fibonacci, chain(6), 3, 2, None),
    "odd ring": (fibonacci, chain(7), 2, 6, None),
    "ring from no anyons": (fibonacci, chain(2), None, None, None),
    "ising ring": (by_name("ising"), chain(8), 2, 4, None),
    "open chain": (fibonacci, chain(7, False), None, None, ("1", "tau")),
    "ladder": (fibonacci, ladder(3), None, None, None),
    "ladder 1 to 2": (fibonacci, ladder(4), 1, 2, None),
}
QUICK = ("ring", "ring 1 to 3", "open chain", "ladder 1 to 2")


def into_full_lattice(name, **options):
    """The source, the target, and weights for the bonds."""
    model, lattice, k, moved, ends = FULL[name]
    (source,) = bases(model, lattice, lattice.n_sites - 2, momentum=k, ends=ends, **options)
    target = ja.Basis(model, lattice, lattice.n_sites, momentum=moved, ends=ends, **options)
    shape = (*lattice.size, len(lattice.bonds)) if k is None else (len(lattice.bonds),)
    weights = 2 * random_state(np.prod(shape)).reshape(shape)
    if lattice.n_sites == 2:  # both bonds join the same sites
        weights[1] = 0
    return source, target, weights


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in FULL])
def test_a_map_into_fusion_paths_is_that_into_configurations(name, monkeypatch):
    """Two holes tell the bonds apart, so BB† = Σ |w|² P. B†HB does not depend on the rows."""

    def matrices(paths):
        source, target, weights = into_full_lattice(name)
        assert has_path_rows(target) == paths
        B = dense(ja.pair_creation(source, target, weights))
        same(B @ B.conj().T, dense(ja.fusion_projector(target, "1", abs(weights) ** 2)))
        H = dense(ja.fusion_projector(target, "1", weights.real))
        return np.linalg.svd(B, compute_uv=False), B.conj().T @ H @ B

    expected = matrices(False)
    assert expected[0].max() > 0.1
    use_path_rows(monkeypatch)
    for found, right in zip(matrices(True), expected, strict=True):
        same(found, right)


def path_cases():
    for name in ("ring", "ring 1 to 3", "open chain", "ladder 1 to 2"):
        for case in ((name, kernel, n) for kernel in ("native", "xla") for n in (1, 3)):
            yield case if case == ("ring 1 to 3", "native", 1) else slow(*case)


@pytest.mark.parametrize(("name", "kernel", "devices"), list(path_cases()))
def test_the_kernels_and_gradients_on_fusion_paths(name, kernel, devices, monkeypatch):
    use_kernel(monkeypatch, kernel)
    use_path_rows(monkeypatch)
    source, target, weights = into_full_lattice(name, devices=devices)
    assert has_path_rows(target)
    B = ja.pair_creation(source, target, weights)
    matrix, bra, ket = dense(B), random_state(target.dim), random_state(source.dim, 1)
    slopes = jax.grad(
        lambda w, ket: (bra @ (ja.pair_creation(source, target, w) @ ket)).real, (0, 1)
    )
    everything = jax.jit(lambda B, w, bra, ket: (B @ ket, B.adjoint() @ bra, *slopes(w, ket)))
    image, back, by_weights, by_ket = everything(B, weights, bra, ket)
    same(image, matrix @ ket)
    same(
        matrix @ np.asarray(back), dense(ja.fusion_projector(target, "1", abs(weights) ** 2)) @ bra
    )
    same(back, matrix.conj().T @ bra)
    same(by_ket, bra @ matrix)
    each = [dense(ja.pair_creation(source, target, w)) for w in one_by_one(weights.shape)]
    same(np.ravel(by_weights), [bra @ own @ ket for own in each])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ring", "ring 1 to 3", "open chain", "ladder 1 to 2"])
def test_pair_correlations_on_fusion_paths(name, monkeypatch):
    """On a full lattice a pair can only come back to its own bond, with the probability <P>."""
    use_path_rows(monkeypatch)
    _, target, _ = into_full_lattice(name)
    assert has_path_rows(target)
    psi, shape = random_state(target.dim), (*target.lattice.size, len(target.lattice.bonds))
    each = one_by_one(shape)
    if target.momentum is not None:  # all the columns are alike
        each = np.broadcast_to(each.mean(axis=1, keepdims=True), each.shape)
    expected = [np.vdot(psi, dense(ja.fusion_projector(target, "1", w)) @ psi) for w in each]
    same(np.reshape(ja.pair_correlations(target, psi), (len(expected), -1)), np.diag(expected))


@pytest.mark.slow
def test_a_pair_fills_the_golden_ring_of_24():
    source, target = (ja.Basis(fibonacci, chain(24), n, momentum=k) for n, k in [(22, 5), (24, 12)])
    assert has_path_rows(target)
    B, psi = ja.pair_creation(source, target), random_state(target.dim)
    expected = ja.fusion_projector(target, "1") @ psi
    assert np.linalg.norm(expected) > 1
    same(B @ (B.adjoint() @ psi), expected)


# The lattice, the anyons of the source, the ends, and the fusion dimensions of source and target.
# On a ring they are Lucas numbers, and on an open chain Fibonacci numbers.
DIMENSIONS = {
    (1, 1): (chain(5, False), 0, ("1", "1")),
    (1, 2): (chain(6, False), 2, ("1", "1")),
    (1, 3): (chain(6, False), 2, ("1", "tau")),
    (2, 3): (chain(4), 0, None),
    (1, 4): (square(3, 2), 1, None),
    (3, 7): (square(3, 2), 2, None),
    (7, 18): (ladder(4), 4, None),
    (18, 47): (chain(10), 6, None),
}


def dimension_cases():
    for case in ((d, dtype) for d in DIMENSIONS for dtype in ("complex128", "complex64")):
        yield case if case == ((2, 3), "complex64") else slow(*case)


@pytest.mark.parametrize(("dimensions", "dtype"), list(dimension_cases()), ids=str)
def test_both_kernels_map_between_any_fusion_dimensions(dimensions, dtype, monkeypatch):
    """In a sum of products, a map adds to what the earlier ones gave."""
    lattice, count, ends = DIMENSIONS[dimensions]
    options = {"ends": ends, "dtype": dtype, "momentum": None if ends else (0, None)}
    source, target = bases(fibonacci, lattice, count, count + 2, **options)
    V, weights = ja.repulsion(target), random_state(len(lattice.bonds))
    tolerance = 1e-12 if dtype == "complex128" else 1e-5
    for kernel, name in [("xla", "JAX"), ("native", "native")]:
        use_kernel(monkeypatch, kernel)
        B = ja.pair_creation(source, target, weights)
        terms = terms_of(B)
        assert (terms.source.system.fusion_dim, terms.target.system.fusion_dim) == dimensions
        assert kernel_name(terms.kernel()) == name
        A, matrix = V @ B + 0.5j * B, dense(V) @ dense(B) + 0.5j * dense(B)
        bra, ket = random_state(B.shape[0]), random_state(B.shape[1], 1)
        image, back = jax.jit(lambda A, bra, ket: (A @ ket, A.adjoint() @ bra))(A, bra, ket)
        assert np.abs(matrix).max() > 0.1 and image.dtype == back.dtype == dtype
        same(image, matrix @ ket, tolerance)
        same(back, matrix.conj().T @ bra, tolerance)


def test_a_map_within_one_system_is_not_taken_for_a_term():
    """A map that keeps the anyons and the group, as a rotation does, and its adjoint beside it."""
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(3, 3), 3, momentum=(0, 1))
    H, one = ja.hopping(basis), to_subgroup(sector_of(basis), sector_of(basis))
    U = (1 + 2j) * one
    total, psi = U + H + U.adjoint() + U, random_state(basis.dim)
    expected = dense(H) + (3 + 2j) * np.eye(basis.dim)
    np.testing.assert_allclose(dense(total), expected, atol=1e-13)
    np.testing.assert_allclose(total @ psi, expected @ psi, atol=1e-13)
    np.testing.assert_allclose(ja.eigvalsh(total - U), ja.eigvalsh(H) + 2, atol=1e-12)
    assert terms_of(total).describe() != terms_of(total + U.adjoint()).describe()
    # This map's matrix is symmetric, so only the parts show that each is read in its own direction.
    assert sorted(own.direction for own in terms_of(total).sums()) == [-1, 0, 1]
    with pytest.raises(ValueError, match="not Hermitian"):
        ja.eigvalsh(U)


def test_in_another_sector_a_map_adds_the_same_momentum():
    def pairs(source, target):
        two, four = (
            ja.Basis(fibonacci, square(3, 3), n, momentum=k) for n, k in ((2, source), (4, target))
        )
        B = ja.pair_creation(two, four)
        return B @ B.adjoint()

    moved = ja.sweep(pairs((0, 0), (1, 0)), k=98, momenta=[(2, 1)])[2, 1]
    same(moved.energies, np.linalg.eigvalsh(dense(pairs((1, 1), (2, 1)))))
