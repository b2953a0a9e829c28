"""A Markdown extension that sets equations as MathML, which browsers draw with no script.

It reads LaTeX between $ or $$, and the plain Unicode of docstrings, inline or as an indented block.
"""

import html
import re
from xml.etree.ElementTree import Element, SubElement

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.blockprocessors import BlockProcessor
from markdown.inlinepatterns import InlineProcessor
from markdown.util import AtomicString
from plain_maths import equation_spans, to_latex


def _mathml(latex: str, display: bool = False) -> str:
    return convert(latex, display="block" if display else "inline")


def _plain_mathml(text: str, display: bool = False) -> str:
    # These are fences and slashes, which browsers would otherwise space or stretch as operators.
    return re.sub(
        r"<m[oi][^>]*>(&#x0007C;|&#x02016;|&#x0002F;|&#x027E[89];|&#x0005[BD];)</m[oi]>",
        r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>',
        _mathml(to_latex(text), display),
    )


class _Latex(InlineProcessor):
    def handleMatch(self, m: re.Match[str], data: str) -> tuple[str, int, int]:
        return self.md.htmlStash.store(_mathml(m[1] or m[2], display=bool(m[1]))), *m.span()


class _Plain(InlineProcessor):
    def handleMatch(self, m: re.Match[str], data: str) -> tuple[str | None, int, int]:
        for start, end in equation_spans(m[0]):
            mathml = _plain_mathml(m[0][start:end])
            return self.md.htmlStash.store(mathml), m.start() + start, m.start() + end
        return None, *m.span()


class _Display(BlockProcessor):
    """An indented block with an equation on each line."""

    def test(self, parent: Element, block: str) -> bool:
        lines = block.strip("\n").splitlines()
        return bool(lines) and all(
            line.startswith("    ") and not line.isascii() and self._is_equation(line.strip())
            for line in lines
        )

    def _is_equation(self, line: str) -> bool:
        return (0, len(line.rstrip(",."))) in equation_spans(line)

    def run(self, parent: Element, blocks: list[str]) -> None:
        for line in blocks.pop(0).strip("\n").splitlines():
            mathml = _plain_mathml(line.strip(), display=True)
            SubElement(parent, "p").text = self.parser.md.htmlStash.store(mathml)


class _Doctest(BlockProcessor):
    """A docstring's example is code: neither a quotation nor equations."""

    def test(self, parent: Element, block: str) -> bool:
        return block.startswith(">>> ")

    def run(self, parent: Element, blocks: list[str]) -> None:
        code = SubElement(SubElement(parent, "pre"), "code")
        code.text = AtomicString(html.escape(blocks.pop(0), quote=False))


class Equations(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        # After code spans (190), and before escapes, links, HTML and emphasis can claim a sign.
        latex = r"(?<![\\\w])\$(?:\$([^$\x02]+)\$|(?!\s)([^$\x02]+)(?<!\s))\$(?!\d)"
        md.inlinePatterns.register(_Latex(latex, md), "latex", 186)
        md.inlinePatterns.register(_Plain(".+", md), "plain_maths", 185)
        # Before indented code (80).
        md.parser.blockprocessors.register(_Display(md.parser), "display_maths", 85)
        md.parser.blockprocessors.register(_Doctest(md.parser), "doctest", 84)
