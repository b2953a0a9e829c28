"""A call of every public function and method, with every argument given as plain Python.

Tests run the whole table with other types of number, in another precision mode and in a forked
process. `test_every_public_call.py` fails if a public name or an argument is missing here. The GPU
report runs it on the GPU and on the CPU, in both precisions.
"""

import contextlib
import dataclasses
import functools
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

import jax
import jax.experimental
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from places import DATA
from systems import random_state

import jaxanyons as ja

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
FOLDER = tempfile.TemporaryDirectory()
DTYPE = os.environ.get("PUBLIC_CASES_DTYPE", "complex128")
Basis = functools.partial(ja.Basis, dtype=DTYPE)


def single(values):
    """Python numbers that a float32 holds exactly, though not what is computed from them."""
    values = np.asarray(values)
    return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32).tolist()


def grid(*shape):
    return single(np.random.default_rng(0).uniform(0.5, 1.5, shape))


fibonacci, torus = ja.models.fibonacci(), ja.lattices.square(4, 3)
BASIS, SECTOR = Basis(fibonacci, torus, 2), Basis(fibonacci, torus, 2, momentum=(1, 0))
BOSONS = Basis(ja.models.boson(), ja.lattices.chain(4), 2, hard_core=False)
ONE_BOSON = Basis(ja.models.boson(), ja.lattices.chain(4), 1, hard_core=False)
RING = Basis(fibonacci, ja.lattices.chain(6), 6)
H, BLOCK = ja.hopping(BASIS, flux=(0.1, 0.2)), ja.hopping(SECTOR)
B, BLOCKS = ja.creation(ONE_BOSON, BOSONS), ja.momentum_blocks(BLOCK, [(0, 0), (1, 0)])
PSI, PHI, CHAIN = (single(random_state(basis.dim)) for basis in (BASIS, BOSONS, RING))
# One boson at rest is an eigenstate in any precision.
RESTING = {"H": ja.hopping(ONE_BOSON), "psi": [0.5] * 4}
LOWEST_BAND = ja.hopping(Basis(ja.models.boson(), ja.lattices.square(3, 3), 1), field=1)
SITES, TOL, THIRD = [(0, 0), (2, 1)], single(1e-7 if DTYPE == "complex128" else 1e-4), single(1 / 3)
SPACE, RATIOS = BASIS.fusion_space(), ja.gap_ratios(grid(50))
SEARCH = {"tol": TOL, "seed": 100, "max_matvecs": 30_000}
EIGSH = {**SEARCH, "k": 1, "states": True, "max_vectors": 127, "checkpoint_every": 3.0}
LINES = {"frequencies": grid(7), "broadening": THIRD, "tol": TOL, "max_steps": 127}
SAMPLING = {"H": BLOCK, "samples": 3, "steps": 127, "seed": 100}
CELLS = {"Lx": 12, "Ly": 11, "periodic": (True, False)}
STATE, BOSONIC = {"basis": BASIS, "psi": PSI}, {"basis": BOSONS, "psi": PHI, "charge": "b"}
ja.save(STORED := Path(FOLDER.name, "stored.npz"), PSI, BASIS)


def drive(t):
    return jnp.cos(t) * ja.hopping(ONE_BOSON)


# {name: (the function, its arguments)}
CASES = {
    **{f"models.{name}": (getattr(ja.models, name), {}) for name in ja.models.__all__},
    "models.su2": (ja.models.su2, {"k": 12}),
    "models.cyclic": (ja.models.cyclic, {"M": 12, "p": 101}),
    "models.product": (ja.models.product, {"a": fibonacci, "b": ja.models.semion()}),
    "models.load": (ja.models.load, {"path": DATA / "models" / "fibonacci.toml"}),
    "AnyonModel.F": (ja.models.su2(3).F, {"a": 0.5, "b": 1, "c": 1, "d": 0.5}),
    "AnyonModel.R": (ja.models.su2(3).R, {"a": 0.5, "b": 1, "c": 1.5}),
    "AnyonModel.conjugate": (fibonacci.conjugate, {}),
    **{
        f"lattices.{name}": (getattr(ja.lattices, name), CELLS)
        for name in ("square", "triangular", "honeycomb", "kagome")
    },
    "lattices.chain": (ja.lattices.chain, {"L": 127, "periodic": False}),
    "lattices.ladder": (ja.lattices.ladder, {"L": 100, "legs": 3, "periodic": True}),
    "lattices.Lattice": (
        ja.lattices.Lattice,
        {
            **CELLS,
            "sites": [[0.0, 0.0], [THIRD, 0.5]],
            "bonds": [[0, 1, 0, 0], [1, 0, 1, -1]],
            "vectors": [[1.0, 0.0], [THIRD, 3.0]],
        },
    ),
    "Basis": (
        ja.Basis,
        {
            "model": ja.models.su2(3),
            "lattice": ja.lattices.ladder(5),
            "anyons": {"1/2": 3},
            "momentum": 127,
            "rotation": (100, 1),
            "field": THIRD,
            "ends": (0, 0.5),
            "hard_core": True,
            "dtype": DTYPE,
            "devices": 1,
            "sharded": True,
        },
    ),
    "Basis, with a rotation": (
        lambda rotation: Basis(fibonacci, torus, 2, rotation=rotation),
        {"rotation": (127, 2)},
    ),
    "Basis.product_state": (BASIS.product_state, {"sites": SITES, "fusion": grid(3)}),
    "Basis.fusion_space": (BASIS.fusion_space, {"sites": SITES}),
    "Basis.density": (BASIS.density, {"psi": PSI, "charge": "tau"}),
    "FusionSpace.to_paths": (SPACE.to_paths, {"amplitudes": grid(3, 2)}),
    "FusionSpace.to_trees": (SPACE.to_trees, {"amplitudes": grid(3)}),
    "hopping": (
        ja.hopping,
        {"basis": BASIS, "t": grid(4, 3, 2), "flux": (THIRD, 3), "field": 100},
    ),
    "repulsion": (ja.repulsion, {"basis": SECTOR, "weights": [[[100, 120]] * 3] * 4}),
    "interaction": (ja.interaction, {"basis": BOSONS, "V": (100 * np.eye(4, dtype=int)).tolist()}),
    "potential": (ja.potential, {"basis": BASIS, "values": {"tau": grid(4, 3)}}),
    "fusion_projector": (ja.fusion_projector, {"basis": RING, "charge": 1, "weights": grid(6)}),
    "cluster_projector": (
        ja.cluster_projector,
        {"basis": RING, "sites": [125, 126, 127], "charge": 1, "weights": grid(6)},
    ),
    "local": (
        ja.local,
        {
            "basis": RING,
            "sites": [127, 126, 125],
            "blocks": {"1": THIRD, "tau": [[100, -128], [0, 127]]},
            "weights": grid(6),
        },
    ),
    "exchange": (ja.exchange, {"basis": BASIS, "a": (127, 126), "b": (127, 127)}),
    "rotation": (ja.rotation, {"basis": BASIS, "n": 2}),
    "translation": (ja.translation, {"basis": BASIS, "cells": (127, -128)}),
    "measure": (
        ja.measure,
        {
            "projectors": (ja.fusion_projector(RING, "1", np.eye(6)[5]),),
            "psi": CHAIN,
            "key": jax.random.key(0),
        },
    ),
    "pair_creation": (ja.pair_creation, {"source": None, "target": BASIS, "weights": grid(2)}),
    "creation": (ja.creation, {"source": ONE_BOSON, "target": BOSONS, "amplitudes": grid(4)}),
    "momentum_blocks": (ja.momentum_blocks, {"H": BLOCK, "momenta": [(127, 100)]}),
    "MomentumBlocks.__matmul__": (BLOCKS.__matmul__, {"states": grid(*BLOCKS.shape)}),
    "Operator.__add__": (H.__add__, {"other": THIRD}),
    "Operator.__radd__": (H.__radd__, {"other": 0}),
    "Operator.__sub__": (H.__sub__, {"other": -128}),
    "Operator.__rsub__": (H.__rsub__, {"other": -128}),
    "Operator.__mul__": (H.__mul__, {"factor": THIRD}),
    "Operator.__rmul__": (H.__rmul__, {"factor": -128}),
    "Operator.__truediv__": (H.__truediv__, {"divisor": 3.0}),
    "Operator.__matmul__": (H.__matmul__, {"other": PSI}),
    "a product": (B.adjoint().__matmul__, {"other": B}),
    "a product times a number": ((B.adjoint() @ B).__mul__, {"factor": THIRD}),
    "Operator.__rmatmul__": (H.__rmatmul__, {"bra": PSI}),
    "Operator.matvec": (H.matvec, {"psi": grid(BASIS.dim, 2)}),
    "Operator.rmatvec": (H.rmatvec, {"psi": PSI}),
    "Operator.adjoint": (H.adjoint, {}),
    "Operator.to_scipy": (H.to_scipy, {}),
    "Map.__matmul__": (B.__matmul__, {"other": single(random_state(4))}),
    "Map.adjoint": (B.adjoint, {}),
    "Map.to_scipy": (B.to_scipy, {}),
    "eigsh": (ja.eigsh, {"H": H, **EIGSH, "start": PSI, "near": None}),
    "sweep": (
        ja.sweep,
        {
            "H": BLOCK,
            **EIGSH,
            "momenta": [(1, 100)],
            "devices": 1,
            "symmetry": True,
            "rotations": False,
            "near": 1.0,
        },
    ),
    "sweep, with rotations": (
        lambda momenta, rotations: ja.sweep(BLOCK, momenta=momenta, rotations=rotations),
        {"momenta": [(0, 0)], "rotations": True},
    ),
    "eigvalsh": (ja.eigvalsh, {"H": BLOCK}),
    "eigh": (ja.eigh, {"H": H}),
    "ground_energy": (ja.ground_energy, {"H": H, **SEARCH}),
    "evolve": (
        ja.evolve,
        {
            "H": drive,
            "psi": single(random_state(4)),
            "times": [THIRD, 1.0],
            "t0": THIRD,
            "jumps": [0.5],
            "tol": TOL,
            "imaginary": False,
            "max_step": single(0.1),
            "checkpoint_every": 3,
        },
    ),
    "save": (ja.save, {"path": Path(FOLDER.name, "saved.npz"), "value": PSI, "basis": BASIS}),
    "load": (ja.load, {"path": STORED, "basis": BASIS}),
    "expectation": (ja.expectation, {"operator": H, "psi": PSI}),
    "density_correlations": (ja.density_correlations, {**STATE, "charges": ("tau", None)}),
    "structure_factor": (ja.structure_factor, STATE),
    "bond_currents": (ja.bond_currents, {"H": H, "psi": PSI}),
    "fusion_probabilities": (ja.fusion_probabilities, STATE),
    "pair_correlations": (ja.pair_correlations, BOSONIC),
    "one_body_density_matrix": (ja.one_body_density_matrix, BOSONIC),
    "momentum_distribution": (ja.momentum_distribution, BOSONIC),
    "entanglement": (ja.entanglement, {**STATE, "columns": range(2)}),
    "Entanglement.renyi": (ja.entanglement(BASIS, PSI, range(2)).renyi, {"order": 2}),
    "amplitudes": (ja.amplitudes, {**STATE, "sites": SITES}),
    "snapshots": (ja.snapshots, {**STATE, "count": 127, "charge": "tau", "seed": 100}),
    "boundary_probabilities": (ja.boundary_probabilities, {"basis": RING, "psi": CHAIN}),
    "spectral_function": (ja.spectral_function, {"H": H, "state": PSI, **LINES}),
    "dynamical_structure_factor": (
        ja.dynamical_structure_factor,
        {**RESTING, "q": [[127, 0], [1, 0]], **LINES},
    ),
    "thermodynamics": (ja.thermodynamics, {**SAMPLING, "temperatures": grid(3)}),
    "density_of_states": (ja.density_of_states, {**SAMPLING, "energies": grid(3), "width": THIRD}),
    "spectral_flow": (ja.spectral_flow, {"H": BLOCK, "fluxes": grid(2, 2), "k": 12, "tol": TOL}),
    "chern_number": (ja.chern_number, {"H": LOWEST_BAND, "k": 1, "grid": 3, "tol": TOL}),
    "gap_ratios": (ja.gap_ratios, {"energies": [-128, 0, 1, 127], "tol": TOL}),
    "GapRatios.histogram": (RATIOS.histogram, {"bins": 127}),
    "GapRatios.plot": (RATIOS.plot, {"bins": 127}),
    "gap_ratio_density": (ja.gap_ratio_density, {"r": grid(5), "ensemble": "GUE"}),
    "plots.sites": (ja.plots.sites, {"lattice": torus, "values": grid(4, 3)}),
    "plots.bonds": (ja.plots.bonds, {"lattice": torus, "values": grid(4, 3, 2)}),
    "plots.currents": (ja.plots.currents, {"lattice": torus, "values": [[[-128, 1]] * 3] * 4}),
    "plots.structure_factor": (ja.plots.structure_factor, {"values": grid(4, 3)}),
    "plots.quench": (ja.plots.quench, {"times": [0, 127], "density": [[[100, 100]] * 3] * 2}),
}
del CASES["models.AnyonModel"]


def contents(result):
    """Everything in a result, as a list of host arrays. No program of JAX runs for this."""
    if isinstance(result, ja.Operator):
        return [result.to_scipy().toarray()]
    if isinstance(result, plt.Axes):
        shown = [*result.collections, *result.images, *result.patches]
        plt.close(result.figure)
        getters = [getattr(own, name, list) for own in shown for name in ("get_array", "get_data")]
        return contents([result.get_title(), *(get() for get in getters)])
    if isinstance(result, ja.lattices.Lattice):
        return contents([repr(result), result.sites, result.bonds, result.vectors])
    if isinstance(result, ja.models.AnyonModel):
        return contents([repr(result), result.spins])
    if isinstance(result, type(BLOCKS)):
        return contents([result.momenta, result.dims])
    if isinstance(result, ja.Basis | type(SPACE)) or result is None:
        return contents(repr(result))
    if dataclasses.is_dataclass(result):
        return contents(vars(result))
    if isinstance(result, Mapping):
        return contents(list(result.items()))
    if isinstance(result, list | tuple):
        return [array for item in result for array in contents(item)]
    return [result.toarray() if hasattr(result, "toarray") else np.array(result)]


def assert_same(found, expected):
    """Equal in type, and in value far beyond single precision."""
    assert [(a.dtype, a.shape) for a in found] == [(a.dtype, a.shape) for a in expected]
    for a, b in zip(found, expected, strict=True):
        if a.dtype.kind in "fc":
            np.testing.assert_allclose(a, b, rtol=1e-13, atol=1e-13)
        else:
            np.testing.assert_array_equal(a, b)


@contextlib.contextmanager
def busy_device():
    """Programs that are started inside wait their turn, and so read their arguments late."""
    work = _spin(np.ones(10**5))
    yield
    work.block_until_ready()


@jax.jit
def _spin(x):
    return jax.lax.fori_loop(0, 30, lambda _, x: jnp.sin(x), x)
