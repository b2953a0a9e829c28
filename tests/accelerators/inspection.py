"""Compiles the programs of public calls for one target, and prints a line of JSON about each.

    unshare -n python inspection.py a100 complex128 1 7 matvec evolve

The arguments are the chip, the precision, the number of devices, the system and some `CALLS`.
A compiler may kill the process, so the tests give each run one of its own.
"""

import json
import math
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

os.environ["JAXANYONS_KERNEL"] = "" if "native" in sys.argv else "xla"
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"

import compilers
import jax
import numpy as np
import nvidia.cuda_nvcc
import public_calls
import pytest
from jax import export
from jax._src.interpreters import pxla
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.runtime.memory import Budget
from jaxanyons.space import sizes

# A program whose arrays are all smaller is only looked at, which saves most of the time.
SMALL = 10_000


def recorded(call, H, psi, device):
    """The programs that JAX makes for a call, and the most vectors that the call asks for."""
    programs, counts = [], []
    lower = pxla.lower_sharding_computation

    def lowering(jaxpr, api, name, shardings, *rest, **options):
        programs.append((name, jaxpr, shardings, rest[3]))
        return lower(jaxpr, api, name, shardings, *rest, **options)

    def requiring(budget, count, *words, gathered=0):
        counts.append(count)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pxla, "lower_sharding_computation", lowering)
        patch.setattr(Budget, "require", requiring)
        patch.setattr(Budget, "fits", lambda *_: 0)  # so that none takes more than it asked
        # What the solvers add for a TPU's copies.
        patch.setattr(
            "jaxanyons.interface.budget.Budget", lambda *own: replace(Budget(*own), device=device)
        )
        patch.setattr(jax, "default_backend", lambda: device.platform)
        call(H, psi)
    return programs, max(counts, default=None)


def compiled_for(devices, jaxpr, shardings, donated, folder):
    """By way of `jax.export`, which forgets the CPU devices that the program was traced for."""
    meshes = [s.mesh for s in shardings if isinstance(s, NamedSharding)]
    specs = [s.spec if isinstance(s, NamedSharding) else PartitionSpec() for s in shardings]

    def shapes(places):
        pairs = zip(jaxpr.in_avals, places, strict=True)
        return [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place) for a, place in pairs]

    platform = "tpu" if devices[0].platform == "tpu" else "cuda"
    here = [NamedSharding(meshes[0], spec) if meshes else None for spec in specs]
    program = export.export(jax.jit(jaxpr_as_fun(jaxpr)), platforms=[platform])(*shapes(here))
    single = getattr(jax.sharding, "make_single_device_sharding", None)
    there = [(single or jax.sharding.SingleDeviceSharding)(devices[0])] * len(specs)
    if program.nr_devices > 1:
        there = [NamedSharding(Mesh(np.array(devices), ("rows",)), spec) for spec in specs]
    options = {"xla_dump_to": folder, "xla_dump_hlo_as_text": True} if platform == "cuda" else {}
    if options and jax.__version_info__ >= (0, 10):  # newer XLA writes its PTX only on request
        options["xla_dump_emitter_re"] = "ptx"
    call = jax.jit(program.call, keep_unused=True, donate_argnums=np.flatnonzero(donated).tolist())
    return call.lower(*shapes(there)).compile(options)


def computations(text):
    blocks = re.findall(r"^(ENTRY )?%?([\w.-]+) \(.*?\{\n(.*?)^\}", text, re.M | re.S)
    return {"ENTRY" if entry else name: body.splitlines() for entry, name, body in blocks}


def trips_and_launches(blocks, name="ENTRY"):
    """Both are NaN if the length of some loop is not known beforehand."""
    trips = launches = 0
    for line in blocks[name]:
        if " while(" in line:
            known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            count = int(known[1]) if known else math.nan
            inner = trips_and_launches(blocks, re.search(r"body=%?([\w.-]+)", line)[1])
            trips, launches = trips + count * (1 + inner[0]), launches + count * inner[1]
        launches += bool(re.search(r" (fusion|custom-call)\(", line))
    return trips, launches


def assembled(folder):
    """The atomic instructions of the PTX, and what ptxas says of its registers."""
    facts = {"atomics": 0, "registers": 0, "spilled": 0}
    ptxas = Path(next(iter(nvidia.cuda_nvcc.__path__))) / "bin" / "ptxas"
    for path in (own for own in Path(folder).glob("*.ptx") if ".entry" in own.read_text()):
        facts["atomics"] += len(re.findall(r"^\s*(atom|red)\.", path.read_text(), re.M))
        architecture = re.search(r"^\.target (\w+)", path.read_text(), re.M)[1]
        command = [ptxas, "-v", f"-arch={architecture}", path, "-o", os.devnull]
        done = subprocess.run(command, capture_output=True, text=True)
        log = done.stderr
        assert done.returncode == 0, log
        used = map(int, re.findall(r"Used (\d+) registers", log))
        facts["registers"] = max(facts["registers"], *used, 0)
        facts["spilled"] += sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))
    return facts


def inspect(devices, H, name, jaxpr, shardings, donated):
    facts = {"program": name, "complex128": "c128[" in str(jaxpr)}
    products = re.findall(r"dot_general\[(.*?)preferred_element_type", str(jaxpr), re.S)
    facts["rounded_products"] = sum("HIGHEST" not in own for own in products)
    # With no argument a program only fills an array, and has nothing to say where it should run.
    if not jaxpr.in_avals or max(a.size for a in jaxpr.in_avals + jaxpr.out_avals) < SMALL:
        return facts
    print(f"compiling {name}", file=sys.stderr, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        program = compiled_for(devices, jaxpr, shardings, donated, folder)
        facts |= assembled(folder)
        # Without a device, JAX 0.7 gives no text for a GPU program.
        text = program.as_text() or next(Path(folder).glob("*after_optimizations.txt")).read_text()
    memory = program.memory_analysis()
    if keep := os.environ.get("KEEP_PROGRAMS_IN"):  # to read them by hand
        Path(keep, re.sub(r"\W", "", name) + ".txt").write_text(text)
    origins = re.findall(r' while\(.*op_name="([^"]*)"', text)
    facts["serial_loops"] = [o for o in origins if re.search("gather|scatter", o.split("/")[-1])]
    facts["kernels"] = len(re.findall(r" fusion\(", text))
    facts["scatters"] = len(re.findall(r" scatter\(", text))
    facts["trips"], facts["launches"] = trips_and_launches(computations(text))

    length = linear_map(H).space.layout.length
    for fact, operation in {"largest_gather": " all-gather", "largest_array": " "}.items():
        lines = "".join(line for line in text.splitlines() if operation in line)
        shapes = re.findall(r"\w\[([\d,]+)\]", lines)
        sizes = (math.prod(map(int, shape.split(","))) for shape in shapes)
        facts[fact] = max(sizes, default=0) / length

    share = length * H.dtype.itemsize
    # Tables are counted when they are built.
    own = {(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(H)}
    tables = [
        math.prod(s.shard_shape(a.shape) if isinstance(s, NamedSharding) else a.shape)
        * a.dtype.itemsize
        for a, s in zip(jaxpr.in_avals, shardings, strict=True)
        if (a.shape, a.dtype) in own
    ]
    # H(t) is lowered alone to recognise it, and passes its tables through.
    tables += [a.size * a.dtype.itemsize for a in jaxpr.out_avals if (a.shape, a.dtype) in own]
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    facts["temporaries"] = memory.temp_size_in_bytes / share
    facts["vectors"] = max(held - sum(tables), 0) / share + facts["temporaries"]
    return facts


def main(chip, dtype, count, d, *calls):
    compilers.require_no_network()
    devices = compilers.devices(chip, int(count))
    systems = public_calls.SYSTEMS
    if chip not in compilers.GPUS and "matvec" in calls:
        systems = public_calls.LARGE_SYSTEMS
    system = systems[int(d)] if d.isdigit() else public_calls.SPECIAL_SYSTEMS[d]
    momentum = None if d in ("real space", "circuit") else (0, 0)
    sizes._LARGE = 0 if d.startswith("half") else np.inf
    field = 36 if d == "magnetic" else 0
    options = {"field": field, "rotation": 0 if d.startswith("rotation") else None}
    basis = public_calls.make_basis(system, momentum, dtype=dtype, devices=int(count), **options)
    H, psi = ja.hopping(basis), np.ones(basis.dim, dtype) / basis.dim**0.5
    whole = public_calls.every_term(basis) if d.isdigit() or field or d == "rotation" else H
    if d.startswith("half"):  # the guard counts its vectors and its tables
        whole = ja.Operator(H.halved()._terms)
    reserved = linear_map(whole).kernel()
    about = {"dim": basis.dim, "reserved": reserved.temporaries(devices[0].platform)}
    for call in calls:
        programs, budgeted = recorded(public_calls.CALLS[call], H, psi, devices[0])
        for program in programs:
            facts = {"call": call, "budgeted": budgeted, **about}
            print(json.dumps(facts | inspect(devices, whole, *program)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
