"""The MkDocs hook: the README as front page, the reference, and links that leave docs/."""

import os
import re
from pathlib import Path

from equations import Equations
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from reference import reference_pages

ROOT = Path(__file__).resolve().parents[2]
README, DOCS = ROOT / "README.md", ROOT / "docs"
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


# Before mkdocstrings copies the list of extensions.
@event_priority(100)
def on_config(config: MkDocsConfig) -> None:
    config.markdown_extensions.append(Equations())


def _address(path: Path) -> str:
    """Where a file of the repository lies in the site."""
    if path == README:
        return "index.md"
    if DOCS in path.parents:
        return path.relative_to(DOCS).as_posix()
    return f"repository/{path.relative_to(ROOT).as_posix()}"


def _relinked(page: Path, files: Files, config: MkDocsConfig) -> str:
    """The page's text, with links as the site needs them. Linked files join the site."""

    def relink(link: re.Match[str]) -> str:
        target = Path(os.path.normpath(page.parent / link[0]))
        if not target.is_file() or ROOT not in target.parents:
            return link[0]  # MkDocs reports it.
        address = _address(target)
        if target != README and address not in files.src_uris:
            files.append(File.generated(config, address, abs_src_path=str(target)))
        return Path(os.path.relpath(address, Path(_address(page)).parent)).as_posix()

    return _LINK.sub(relink, page.read_text(encoding="utf-8"))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    manual = [file.src_uri for file in files.documentation_pages()]
    for address in manual:
        files.src_uris[address].content_string = _relinked(DOCS / address, files, config)
    front = _relinked(README, files, config)
    files.append(File.generated(config, "index.md", content=front))

    # The README's last links to the pages are its table of contents. Other pages follow.
    places = {address: place for place, address in enumerate(_LINK.findall(front))}
    manual.sort(key=lambda address: (address not in places, places.get(address, 0)))
    reference = []
    for title, text in reference_pages().items():
        address = f"reference/{title.removeprefix('jaxanyons.').lower()}.md"
        files.append(File.generated(config, address, content=text))
        reference.append({title: address})
    config.nav = [{"Home": "index.md"}, {"Manual": manual}, {"Reference": reference}]
    return files
