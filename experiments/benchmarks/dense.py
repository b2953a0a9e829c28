"""Ground states at high filling, where the fusion space is the large index, from a cold process."""

import time
from pathlib import Path

from .timing import Figures, figure, heading, in_fresh_process, peak_text, row, wait


def job(name: str) -> Figures:
    import jaxanyons as ja

    model, solve, start = ja.models.fibonacci(), ja.eigsh, time.perf_counter()
    if name == "chain":
        basis = ja.Basis(model, ja.lattices.chain(36), 36, momentum=0)
        H = -ja.fusion_projector(basis, "1")
    else:
        basis = ja.Basis(model, ja.lattices.square(5, 4), 16, momentum=(0, 0))
        H = ja.hopping(basis)
    wait(H)
    built = time.perf_counter()
    result = solve(H)
    seconds = {"tables": built - start, "solve": time.perf_counter() - built}
    return {"dim": basis.dim, "energy": float(result.energies[0]), **seconds}


def run(output: Path) -> None:
    heading("Fibonacci", "dim", "basis and tables, s", "solve, s", "peak GB", "energy")
    for name, title in (("torus", "N=16, 5×4, (0, 0)"), ("chain", "golden chain, L=36, k=0")):
        result = in_fresh_process(job, name)
        seconds = (figure(result[key]) for key in ("tables", "solve"))
        row(
            title,
            f"{result['dim']:,}",
            *seconds,
            peak_text(result),
            f"{result['energy']:.9f}",
        )
