"""`jaxanyons models`: the built-in models, or the data of one."""

import argparse
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ...models.model import braiding_text
from ...models.names import BUILT_IN
from ...storage.archive import to_json
from .. import building, output


def run(arguments: argparse.Namespace) -> None:
    if arguments.model is None:
        rows: list[Sequence[object]] = [(form, description) for form, _, description in BUILT_IN]
        data: dict[str, object] = {"models": [{"name": a, "description": b} for a, b in rows]}
        text = output.table(["model", "description"], rows, "<")
    else:
        model = building.model(arguments)
        spins = np.round(np.angle(model.spins) / (2 * np.pi), 12) % 1 if model.is_braided else None
        data = {"name": model.name, "charges": model.charges, "modular": bool(model.is_modular)}
        data |= {"quantum_dimensions": model.quantum_dimensions, "spins": spins}
        data["braided"] = model.is_braided
        columns: dict[str, Sequence[object]] = {"charge": model.charges}
        columns["dimension"] = [f"{dimension:.10g}" for dimension in model.quantum_dimensions]
        if spins is not None:
            columns["spin h"] = [Fraction(spin).limit_denominator(10**4) for spin in spins]
        text = f"{model.name}: {braiding_text(model)}\n\n"
        text += output.table(list(columns), list(zip(*columns.values(), strict=True)))
    print(to_json(data) if arguments.json else text)
