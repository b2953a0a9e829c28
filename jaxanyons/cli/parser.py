"""The commands and their flags."""

import argparse
import functools
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from .._version import __version__
from ..common.arguments import suggestion
from . import values

# name -> (what it does, examples)
_COMMANDS = {
    "spectrum": (
        "the lowest energies, or those near one",
        "--model fibonacci --lattice 7x7 --anyons 2 --momentum 0,0 --levels 4",
        "--model ising --lattice 4x3 --anyons sigma=2,psi=1 --momentum all --json",
        "--model fibonacci --lattice 4x4 --anyons 3 --momentum 0,0 --rotation all",
        "--model fib --lattice chain:12 --anyons 12 --channel 1=-1",
    ),
    "quench": (
        "the density in time, from anyons on given sites",
        "--model semion --lattice 10x2 --anyons 4 --sites 3,0 4,1 5,0 6,1 --time 5 --plot q.png",
    ),
    "levels": (
        "the gap ratios of a sector's whole spectrum, or of a part",
        "--model fibonacci --lattice 4x4 --anyons 4 --momentum 1,2 --plot ratios.png",
    ),
    "info": (
        "the dimension and the memory of a system, without building it",
        "--model fibonacci --lattice 10x10 --anyons 8 --momentum 0,0",
    ),
    "check": ("this device's errors beside SciPy, and its speed", "", "--dtype complex64"),
    "models": ("the built-in models, or the data of one", "", "--model su2_3"),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, epilog: str, **_: object) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(prog, epilog=epilog, formatter_class=formatter, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxanyons: error: {message} (see {self.prog} --help)\n")


class _ByCharge(argparse.Action):
    """Keeps one value for all anyons, or collects {charge: value}."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        value: object,
        flag: str | None = None,
    ) -> None:
        old = getattr(namespace, self.dest)
        if isinstance(old, dict) and isinstance(value, dict) and not old.keys() & value.keys():
            value = old | value
        elif old is not None and (isinstance(old, dict) or isinstance(value, dict)):
            parser.error(f"give {flag} once for all anyons, or once for each charge")
        setattr(namespace, self.dest, value)


def _examples(*names: str) -> str:
    lines = [f"  jaxanyons {n} {flags}".rstrip() for n in names for flags in _COMMANDS[n][1:]]
    return "examples:\n" + "\n".join(lines)


def _model_flags(group: argparse._ActionsContainer, required: bool) -> None:
    what = "a name from `jaxanyons models`, a TOML file, a category's folder or zip, or an F file"
    group.add_argument("--model", required=required, help=what)
    group.add_argument("--r-file", metavar="FILE", help="the R symbols that go with an F file")


def _add(
    group: argparse._ActionsContainer, flag: str, read: Any, form: str, text: str, **options: Any
) -> None:
    group.add_argument(flag, type=read, metavar=form, help=text, **options)


def _system_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("system")
    _model_flags(group, required=True)
    add = functools.partial(_add, group)
    cells = ", ".join(values.CELLS)
    add("--lattice", values.lattice, "[CELL:]LxxLy", f"like 7x7; cells: {cells}", required=True)
    add("--anyons", values.anyons, "N", "a count, or a mixture like sigma=2,psi=1", required=True)
    sectors = "like 0,1 or 0,none; repeat it, or give 'all'; by default real space"
    add("--momentum", values.momentum, "NX,NY", sectors, action="append")
    turns = "sector M of the largest turn, or of that by 2π/N; repeat it, or give 'all' or 'none'"
    add("--rotation", values.rotation, "M[,N]", turns, action="append")
    quanta = "flux quanta through the lattice; on a torus, momenta are then magnetic"
    add("--field", values.of_charge(values.number), "[CHARGE=]N", quanta, action=_ByCharge)
    surfaces = "torus (the default), cylinder-x (periodic in x), cylinder-y or disk"
    add("--boundary", values.boundary, "NAME", surfaces)
    add("--ends", values.charges, "A,B", "the boundary charges: left,right, or below,above")
    add("--cell-site", values.position, "X,Y", "a site of your own cell; repeat", action="append")
    add("--cell-bond", values.integers, "FROM,TO,DX,DY", "a bond of it; repeat", action="append")
    group.add_argument("--shared-sites", action="store_true", help="let mutual bosons share a site")
    _device_flags(group)


def _device_flags(group: argparse._ActionsContainer) -> None:
    group.add_argument("--dtype", choices=("complex128", "complex64"), help="the precision")
    _add(group, "--devices", int, "N", "use this many: whole sectors on each, or split states")


def _coupling_flags(parser: argparse.ArgumentParser) -> None:
    add = functools.partial(_add, parser.add_argument_group("couplings"))
    text = "the hopping (default 1), or one for each bond of the cell"
    add("--t", values.of_charge(values.hoppings), "[CHARGE=]T", text, action=_ByCharge)
    add("--repulsion", values.weights, "V", "the energy of two anyons on a bond, or on each bond")
    add("--power-law", values.power_law, "V,P", "the energy V / r^P of two anyons r apart")
    add = functools.partial(add, action="append", default=[])
    add("--flux", values.flux, "[CHARGE=]X,Y", "flux quanta through the torus's holes")
    add("--channel", values.channel, "CHARGE=J", "the energy of neighbours that fuse to CHARGE")
    add("--potential", values.site_energy, "[CHARGE:]X,Y=E", "the energy of an anyon on a site")
    add("--interaction", values.shell, "R=V", "the energy of two anyons R apart; 0=U is on-site")
    add("--cluster", values.cluster, "SITES:CHARGE=J", "like --channel, on sites like 0,0/1,0/1,1")


def _run_flags(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group(command).add_argument
    if command == "spectrum":
        add("--levels", type=int, default=1, metavar="K", help="levels in each sector (default 1)")
    if command == "levels":
        add("--levels", type=int, metavar="K", help="with --near, the levels in each sector")
    if command == "quench":
        where = "where the anyons start; by default a zigzag in the middle"
        add("--sites", type=values.sites, nargs="+", metavar="X,Y", help=where)
        tree = "the starting tree; by default the equal superposition of all"
        add("--fusion", type=values.tree, metavar="F1,F2,..", help=tree)
        add("--time", type=values.number, metavar="T", help="the last time (default 10)")
        add("--steps", type=int, metavar="N", help="intervals between outputs (default 50)")
        add("--times", type=values.numbers, metavar="T1,T2,..", help="the output times themselves")
        add("--imaginary", action="store_true", help="evolve in imaginary time")
    else:
        add("--near", type=values.number, metavar="E", help="take the K levels nearest this energy")
        every = "solve every sector, even those that a symmetry makes equal"
        add("--no-symmetry", action="store_true", help=every)
    if command == "levels":
        how = "count a degenerate level once (the default), or keep its zero gaps"
        add("--degenerate", choices=("merge", "keep"), default="merge", help=how)
    add("--tol", type=values.number, help="the solver's tolerance")
    add("--cache", metavar="DIR", help="keep compiled programs there for the next run")
    add("--checkpoint", metavar="DIR", help="save progress there; the same command resumes")
    if command != "spectrum":
        add("--plot", nargs="?", const=f"{command}.png", metavar="FILE", help="save a picture")
    add("--output", metavar="FILE", help="save the results and all parameters as .npz")


def _build() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = _Parser("jaxanyons", _examples(*_COMMANDS))
    parser.description = "Exact simulation of anyons hopping on 2D lattices."
    parser.add_argument("--version", action="version", version=f"jaxanyons {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, (about, *_) in _COMMANDS.items():
        own = commands.add_parser(name, help=about, epilog=_examples(name))
        own.description = f"Print {about}."
        own.add_argument("--json", action="store_true", help="print only JSON")
        if name == "models":
            _model_flags(own, required=False)
            continue
        if name == "check":
            _device_flags(own)
            continue
        _system_flags(own)
        if name != "info":
            _coupling_flags(own)
            _run_flags(own, name)
    return parser, dict(commands.choices)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser, commands = _build()
    words: list[str] = []
    for word in argv:
        # argparse takes a value such as -1,0 for a flag unless it is joined to its own.
        if words and re.fullmatch(r"--[a-z-]+", words[-1]) and re.match(r"-[\d.,]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    if not words:
        parser.print_help()
        parser.exit()
    if not words[0].startswith("-") and words[0] not in commands:
        parser.error(f"unknown command {words[0]!r}.{suggestion(words[0], commands)}")
    own = commands.get(words[0], parser)
    flags = ["--help", *re.findall(r"--[a-z-]+", own.format_usage())]
    for word in words:
        if word.startswith("--") and (flag := word.split("=")[0]) not in flags:
            own.error(f"unknown flag {flag}.{suggestion(flag, flags)}")
    return parser.parse_args(words)
