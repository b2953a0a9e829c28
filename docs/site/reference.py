"""The reference pages: every public name, and the classes that public calls return."""

import contextlib
import inspect
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import jaxanyons

# A class may have plain-named members for other layers. api.md lists the public ones.
_API = (Path(__file__).resolve().parents[1] / "api.md").read_text(encoding="utf-8")
_PUBLIC_MEMBERS = set(re.findall(r"`\w*\.([A-Za-z]\w*)", _API))


def _exports(module: ModuleType) -> dict[str, object]:
    return {name: getattr(module, name) for name in module.__all__}


def _classes_in(annotation: object) -> Iterator[type]:
    for argument in typing.get_args(annotation):
        yield from _classes_in(argument)
    if inspect.isclass(annotation) and annotation.__module__.startswith("jaxanyons."):
        yield annotation


def _returned(value: object) -> Iterator[type]:
    """The package's classes that a function returns, or the public members of a class do."""
    if inspect.isclass(value):
        for member in (vars(value)[name] for name in _members(value)):
            yield from _returned(getattr(member, "fget", member))
    elif inspect.isfunction(function := inspect.unwrap(value)):
        annotation = function.__annotations__.get("return")
        if isinstance(annotation, str):
            # Other libraries' names may be imported only for type checkers.
            with contextlib.suppress(NameError):
                annotation = eval(annotation, function.__globals__)
        yield from _classes_in(annotation)


def _entry(name: str, value: object) -> str:
    if not callable(value):
        return f"## `{name}`\n\n`{value!r}`\n"
    # The constructor of a class that users never make themselves is left out.
    made_by_users = not inspect.isclass(value) or "Args:" in (value.__doc__ or "")
    return (
        f"::: {value.__module__}.{value.__qualname__}\n"
        f"    options: {{merge_init_into_class: {made_by_users}, show_if_no_docstring: true, "
        f"members: {_members(value)}}}\n"
    )


def _members(value: object) -> list[str]:
    """A class's public methods and properties. Its docstring describes its fields."""
    own = vars(value) if inspect.isclass(value) else {}
    return [name for name in own if name in _PUBLIC_MEMBERS and hasattr(own[name], "__get__")]


def _page(title: str, summary: str | None, entries: dict[str, object]) -> str:
    return "\n".join([f"# {title}\n\n{summary}\n", *(_entry(*item) for item in entries.items())])


def reference_pages() -> dict[str, str]:
    """{title: Markdown}."""
    modules = {"jaxanyons": jaxanyons}
    for name, value in _exports(jaxanyons).items():
        if inspect.ismodule(value):
            modules[f"jaxanyons.{name}"] = value
    pages, public = {}, []
    for title, module in modules.items():
        names = sorted(_exports(module).items(), key=lambda item: item[0].startswith("_"))
        entries = {name: value for name, value in names if not inspect.ismodule(value)}
        pages[title] = _page(title, module.__doc__, entries)
        public += entries.values()
    returned = {kind for value in public if callable(value) for kind in _returned(value)}
    results = {kind.__name__: kind for kind in returned if kind not in public}
    summary = "What the public functions return. These classes are not imported or made by hand."
    return pages | {"Results": _page("Results", summary, dict(sorted(results.items())))}
