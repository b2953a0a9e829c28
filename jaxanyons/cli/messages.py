"""What the command line says beside its results. This imports nothing slow."""

import sys


def say(kind: str, message: object) -> None:
    print(f"jaxanyons: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
