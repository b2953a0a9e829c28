"""Every public call that runs something on the device, made as cheaply as still reaches all of it.

A plain call really runs, on the CPU. One that is wrapped in `jit` only needs to be lowered.
"""

import contextlib
import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxanyons as ja
from jaxanyons.analysis.coherence import _through_sector
from jaxanyons.interface.budget import budget
from jaxanyons.interface.protocols import linear_map
from jaxanyons.operators.maps.unfolding import unfolding
from jaxanyons.operators.measured_norm import MEASURING_VECTORS
from jaxanyons.solvers.lanczos import Scalars, _step

# {d: (model, anyons, lattice)}. The compilers do not fail below about 50,000 states.
SYSTEMS = {
    1: ("boson", 6, (7, 6)),
    2: ("semion", 4, (10, 10)),
    7: ("fibonacci", 4, (8, 8)),
    47: ("fibonacci", 8, (5, 4)),
}
# A TPU program has a few megabytes of scratch whatever its size, so its matvec is judged here.
LARGE_SYSTEMS = {
    1: ("boson", 6, (8, 7)),
    2: ("semion", 6, (7, 7)),
    7: ("fibonacci", 4, (12, 12)),
    47: ("fibonacci", 8, (5, 5)),
}
SPECIAL_SYSTEMS = {
    "largest": ("fibonacci", 8, (6, 6)),
    "short orbits": ("boson", 6, (8, 8)),
    "short orbits, d = 18": ("fibonacci", 6, (8, 8)),
    "no short orbits": ("fibonacci", 6, (7, 7)),
    "native": SYSTEMS[47],
    "real space": ("boson", 4, (7, 7)),
    "circuit": ("fibonacci", 8, (4, 4)),
    "dense": ("fibonacci", 15, (6, 3)),
    "magnetic": LARGE_SYSTEMS[7],
    "rotation": ("fibonacci", 5, (8, 8)),
    "rotation in stages": ("fibonacci", 8, (5, 5)),
    "half": SYSTEMS[7],
    "half with images": ("fibonacci", 6, (5, 5)),
}
CALLS = {}


def make_basis(system, momentum=(0, 0), **options):
    model, count, size = system
    lattice = ja.lattices.square(*size)
    return ja.Basis(getattr(ja.models, model)(), lattice, count, momentum=momentum, **options)


def public_call(function):
    CALLS[function.__name__] = function
    return function


def every_term(basis, t=1.0, V=0.5):
    flux = (0, 0) if basis.rotation else (0.1 * t, 0)
    H = ja.hopping(basis, t, flux=flux) + V * ja.repulsion(basis) + ja.potential(basis, V)
    return H + V * ja.fusion_projector(basis, "1")


@contextlib.contextmanager
def briefly():
    with contextlib.suppress(ja.ConvergenceError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@public_call
def matvec(H, psi):
    """On several devices, that of a working vector: a flat state is not split as they hold it."""
    terms = linear_map(H)
    if terms.space.layout.devices.parts == 1:
        jax.jit(lambda H, psi: H @ psi).lower(H, psi)
    else:
        jax.jit(lambda kernel, psi: kernel.apply(psi)).lower(terms.kernel(), terms.space.embed(psi))


@public_call
def all_terms(H, psi):
    matvec(every_term(H.basis), psi)


@public_call
def lanczos_step(H, psi):
    """That of `eigsh`, which is only lowered here, and so can be had at any size."""
    terms = linear_map(H)
    vector = terms.space.embed(psi)
    _step.lower(terms.kernel(), vector, vector, Scalars.initial(terms))


@public_call
def ground_state(H, psi):
    ja.eigsh(H, tol=1e-2, start=psi)


@public_call
def several_levels(H, psi):
    with briefly():
        ja.eigsh(H, 2, tol=1e-2, max_matvecs=150)


@public_call
def interior_levels(H, psi):
    """At the edge the degree is low. The programs are the same for every degree."""
    with briefly():
        ja.eigsh(H, 2, near=-100.0, tol=1e-2, max_matvecs=300)


@public_call
def ground_energy(H, psi):
    V = ja.repulsion(H.basis)
    with briefly():
        jax.grad(lambda v: ja.ground_energy(H + v * V, tol=1e-2))(0.5)
    energy = jax.value_and_grad(lambda v, H, V: ja.ground_energy(v * H + v * V, tol=1e-3))
    jax.jit(energy).lower(0.5, H, V)


@public_call
def evolve(H, psi):
    ja.evolve(H, psi, [0.05, 0.1], observe=H.basis.density, tol=1e-3)
    ja.evolve(H, psi, [0.05], method="krylov", tol=1e-3)
    ja.evolve(H, psi, [0.05], imaginary=True, tol=1e-3)


@public_call
def evolve_driven(H, psi):
    ja.evolve(lambda t: jnp.cos(t) * H, psi, [1e-3], tol=1e-2, max_step=1.0)


@public_call
def evolve_gradient(H, psi):
    basis = H.basis

    def density(v, H, psi):
        return ja.evolve(v * H, psi, jnp.arange(1.0, 3.0), observe=basis.density).observed.var()

    jax.jit(jax.value_and_grad(density)).lower(0.5, H, psi)


@public_call
def evolve_driven_gradient(H, psi):
    basis = H.basis

    def density(v, H, psi):
        run = ja.evolve(lambda t: jnp.cos(v * t) * H, psi, [1.0], observe=basis.density)
        return run.observed.var()

    jax.jit(jax.value_and_grad(density)).lower(0.5, H, psi)


@public_call
def momentum_blocks(H, psi):
    blocks = ja.momentum_blocks(H, [(0, 0), (0, 1), (1, 1)])
    jax.jit(lambda blocks, states: blocks @ states).lower(blocks, np.ones(blocks.shape, H.dtype))


@public_call
def observables(H, psi):
    ja.expectation(H, psi)
    H.basis.density(psi)
    ja.structure_factor(H.basis, psi)
    ja.bond_currents(H, psi)
    ja.fusion_probabilities(H.basis, psi)


@public_call
def correlations(H, psi):
    ja.density_correlations(H.basis, psi)


@public_call
def coupling_gradient(H, psi):
    """Of every term, with traced 64-bit couplings."""
    basis = H.basis
    jax.jit(jax.grad(lambda p, psi: ja.expectation(every_term(basis, *p), psi))).lower(
        np.ones(2), psi
    )


@public_call
def thermal(H, psi):
    with briefly():
        ja.thermodynamics(H, [100.0], samples=2, steps=4)
    with briefly():
        ja.density_of_states(H, [0.0], width=10.0, samples=2, steps=4)


@public_call
def response(H, psi):
    ground = ja.eigsh(H, tol=1e-5 if H.dtype == np.complex64 else 1e-9).states[0]
    with briefly():
        ja.dynamical_structure_factor(H, ground, (1, 0), [1.0], broadening=3.0, max_steps=8)


@public_call
def further_terms(H, psi):
    """The product with them, and their gradients."""
    basis = H.basis

    def terms(g):
        total = ja.interaction(basis, lambda r: g / r) + ja.repulsion(basis, g * np.array([1, 2]))
        total += ja.potential(basis, dict.fromkeys(basis.anyons, g))
        return total + ja.cluster_projector(basis, [(0, 0), (1, 0), (1, 1)], "1", g)

    def energy(g, vector):
        image = linear_map(terms(g)).kernel().apply(vector)
        return jnp.vdot(vector, image, precision="highest").real

    ja.expectation(terms(1.0), psi)
    jax.jit(jax.grad(energy)).lower(np.float64(1), linear_map(H).space.embed(psi))


@public_call
def circuit(H, psi):
    """Gates on single bonds with a measurement, in a scan; and the gradient by a block."""
    basis, lattice = H.basis, H.basis.lattice
    cells = np.eye(lattice.n_sites).reshape(-1, *lattice.size)
    layer = [
        (
            ja.exchange(basis, (x, 0), (x + 1, 0)),
            ja.local(basis, [(0, 0), (1, 0)], {"1": 1}, cells[x]),
        )
        for x in (0, -1)
    ]

    def step(psi, given):
        (gate, projector), key = given
        return ja.measure([projector], gate @ psi, key)[::-1]

    steps = jax.tree.map(lambda *x: jnp.stack(x), *layer), jax.random.split(jax.random.key(0))
    jax.jit(lambda psi, steps: jax.lax.scan(step, psi, steps)).lower(psi, steps)

    def energy(block, psi):
        term = ja.local(basis, [(0, 0), (1, 0), (1, 1)], {"tau": block + block.T})
        return ja.expectation(term, psi)

    jax.jit(jax.grad(energy)).lower(np.ones((2, 2)), psi)


@public_call
def motions(H, psi):
    """The turn itself, and the way into the whole momentum sector and back."""
    E = unfolding(H.space)
    for operator in (ja.rotation(H.basis, 2), E.adjoint() @ E):
        budget(operator).require(2 + operator.kernel().temporaries(jax.default_backend()), "It")
        jax.jit(lambda psi, A=operator: A.kernel().apply(psi)).lower(H.space.embed(psi))


@public_call
def pairs(H, psi):
    """A map, its adjoint and its gradient. One particle's have the same kernel.

    The tables are closed over, since they are counted when they are built.
    """
    basis, space = H.basis, linear_map(H).space
    options = {"momentum": (1, 0), "dtype": H.dtype, "devices": space.layout.devices.parts}
    fewer = ja.Basis(basis.model, basis.lattice, space.system.n_anyons - 2, **options)
    # The correlations run one program for every sector, so one of them will do.
    jax.eval_shape(lambda psi: ja.pair_correlations(basis, psi), psi)
    kernel, periods = linear_map(ja.pair_creation(fewer, basis)).kernel(), space.symmetry.periods
    jax.jit(lambda vector: _through_sector(kernel, vector, periods)).lower(space.embed(psi))

    def weight(w, psi):
        B = ja.pair_creation(fewer, basis, w)
        return jnp.vdot(psi, B @ (B.adjoint() @ psi), precision="highest").real

    if options["devices"] == 1:  # a flat state is not split as several hold it
        jax.jit(jax.value_and_grad(weight)).lower(np.ones(2), psi)


@public_call
def sharded_states(H, psi):
    """A user's states as they enter and leave each kind of call."""
    own, devices = H.basis, linear_map(H).space.layout.devices.parts
    options = {"momentum": own.momentum, "dtype": H.dtype, "devices": devices, "sharded": True}
    basis = ja.Basis(own.model, own.lattice, own.anyons, **options)
    H = ja.hopping(basis)
    psi = H @ psi
    jax.jit(jax.grad(lambda psi, H: ja.expectation(H, H @ psi))).lower(psi, H)
    run = ja.evolve(H, ja.eigsh(H, tol=1e-1, start=psi).states[0], [0.05, 0.1], tol=1e-3)
    with tempfile.TemporaryDirectory() as folder:
        ja.save(f"{folder}/run.npz", run, basis)
        ja.load(f"{folder}/run.npz", basis)
    ja.density_correlations(basis, psi)


@public_call
def measured_products(H, psi):
    """Diagonal factors, and a product so long that its norm is measured."""
    V = ja.interaction(H.basis, lambda r: 1 / r)
    operator = linear_map(H + V @ V + H @ V @ H)
    operator.norm_bound()
    temporaries = operator.kernel().temporaries(jax.default_backend())
    budget(operator).require(MEASURING_VECTORS + temporaries, "A product")  # as in `products`


@public_call
def products(H, psi):
    """A sum of products. Its tables are closed over, as in `pairs`."""
    basis, space = H.basis, linear_map(H).space
    options = {"momentum": (1, 0), "dtype": H.dtype, "devices": space.layout.devices.parts}
    fewer = ja.Basis(basis.model, basis.lattice, space.system.n_anyons - 2, **options)
    B = ja.pair_creation(fewer, basis)
    operator = linear_map(B @ B.adjoint() + H @ (H + 2))
    # The guard's own figure for a product, which holds vectors between its factors.
    budget(operator).require(2 + operator.kernel().temporaries(jax.default_backend()), "A product")
    jax.jit(lambda vector: operator.kernel().apply(vector)).lower(space.embed(psi))
