"""`jaxanyons models`: the built-in models, or the data of one."""

import argparse
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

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
        spins = np.round(np.angle(model.spins) / (2 * np.pi), 12) % 1
        data = {"name": model.name, "charges": model.charges, "modular": bool(model.is_modular)}
        data |= {"quantum_dimensions": model.quantum_dimensions, "spins": spins}
        rows = [
            (charge, f"{dimension:.10g}", Fraction(spin).limit_denominator(10**4))
            for charge, dimension, spin in zip(
                model.charges, model.quantum_dimensions, spins, strict=True
            )
        ]
        text = f"{model.name}: {'modular' if model.is_modular else 'not modular'}\n\n"
        text += output.table(["charge", "dimension", "spin h"], rows)
    print(to_json(data) if arguments.json else text)
