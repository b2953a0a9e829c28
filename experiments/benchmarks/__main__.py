"""Run benchmarks. Each checks that both sides give the same answer, and prints ratios."""

import argparse
import importlib
from pathlib import Path

from .timing import MissingPeer, machine

DEFAULT = (
    "matvec",
    "scaling",
    "tables",
    "terms",
    "search",
    "cold",
    "quench",
    "drives",
    "small",
    "medium",
    "levels",
    "products",
    "dense",
    "maps",
    "gates",
    "field",
    "rotations",
    "halves",
)
OTHERS = ("calls", "reach", "exchange", "interior", "cusparse")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    names = f"any of {', '.join(DEFAULT)} (the default) and {', '.join(OTHERS)}"
    parser.add_argument("names", nargs="*", default=DEFAULT, help=names)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for plots")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*DEFAULT, *OTHERS}:
        parser.error(f"unknown benchmarks {sorted(unknown)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    print(machine())
    for name in arguments.names:
        module = importlib.import_module(f".{name}", __package__)
        print(f"\n## {name}: {module.__doc__}\n", flush=True)
        try:
            module.run(arguments.output)
        except MissingPeer as reason:
            print(f"NOT RUN: {reason}")


if __name__ == "__main__":
    main()
