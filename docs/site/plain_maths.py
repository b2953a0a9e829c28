"""Equations in plain Unicode, such as "E = Σ_k n_k e^(-βk)": where they are, and their LaTeX.

An equation is a run of symbols with a relation, a Greek letter, an index or a ket in it. An English
word joins it only next to an operator or inside its brackets, and is then set upright.
"""

import re
from collections.abc import Iterator

_FUNCTIONS = "exp|cos|sin|tanh|tan|min|max|det|arg|log|ln|tr|Tr|Re|Im|conj|mod"
_SHORT_WORDS = "an|as|at|be|by|do|if|in|is|it|no|of|on|or|so|to|up|we|[kMGT]B|ms"
_OPERATOR = re.compile(r"[-−+=≈≠≤≥<>×⊗/→∝±·]|<=|>=")
_MATHS = re.compile(r"[=≈≠≤≥∝√†‖∂Α-ω]|(?<![A-Za-z\d])[A-Za-z]_|\^|<\S.*>|\|\S.*>|\w\[\S*\]\[|exp\(")
_WORD = re.compile(
    rf"(?<![A-Za-z_])(?!(?:{_FUNCTIONS})\b)(?:[A-Za-z]{{3,}}|(?:{_SHORT_WORDS})\b)", re.I
)
# Markdown's own marks, quoted text, and names from code.
_FOREIGN = re.compile(
    r"""[\x02\x03"`$#&%{}]|\\(?!\|)|\*|</|\]\(|[A-Za-z]{2}_|\w'\w|[^\W\d]-[a-z]{3}"""
)


def _is_symbol(token: str) -> bool:
    return not _WORD.search(token) or bool(_MATHS.search(token))


def _depth(text: str) -> int:
    """The brackets, bras and kets left open."""
    brackets = sum(map(text.count, "([")) - sum(map(text.count, ")]"))
    bras = len(re.findall(r"⟨|(?<![a-z])<(?![\s=]|$)", text)) - len(re.findall(r"⟩|(?<=\S)>", text))
    return brackets + (bras > 0 or bool(re.search(r"(?<!\S)\|[\w(][^|>⟩]*$", text)))


def _continues(run: str, last: str, token: str) -> bool:
    if _FOREIGN.search(token):
        return False
    if _depth(run) > 0 and (_MATHS.search(run) or "|" in run) and run[0] not in "([":
        return True
    if last[-1] in ",.;:" and not last.endswith(".."):
        return _depth(run) > 0 and _is_symbol(token) and _is_symbol(last)
    if last[0] in "ΣΠ" and token[0] == "(":
        return True
    if _OPERATOR.fullmatch(last) or _OPERATOR.fullmatch(token):
        return True
    is_article = run in ("a", "A") or token in ("a", "A")
    return _is_symbol(last) and _is_symbol(token) and not is_article


def _trimmed(text: str, start: int, end: int) -> tuple[int, int]:
    """The span without the sentence's punctuation and brackets, or an operator left dangling."""
    while start < end:
        run = text[start:end]
        is_stop = run[-1] in " \n,;:=+/≤≥@" or (run[-1] == "." and not run.endswith(("..", "h.c.")))
        if is_stop or (run[-1] in ")]" and _depth(run) < 0):
            end -= 1
        elif run[0] in " \n=/×" or (run[0] in "([" and _depth(run) > 0):
            start += 1
        else:
            break
    return start, end


def equation_spans(text: str) -> Iterator[tuple[int, int]]:
    """The start and the end of each equation in a paragraph."""
    runs: list[list[re.Match[str]]] = [[]]
    for token in re.finditer(r"\S+", text):
        run = runs[-1]
        if run and not _continues(text[run[0].start() : run[-1].end()], run[-1][0], token[0]):
            runs.append([])
        if not _FOREIGN.search(token[0]):
            runs[-1].append(token)
    for run in filter(None, runs):
        start, end = _trimmed(text, run[0].start(), run[-1].end())
        if _MATHS.search(text[start:end]) and not _depth(text[start:end]):
            yield start, end


_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_SIGNS = {
    "Σ": r"\sum ",
    "Π": r"\prod ",
    "†": r"^{\dagger}",
    "‖": r"\Vert ",
    "<=": r"\le ",
    ">=": r"\ge ",
    "..": r"\ldots ",
    "h.c.": r"\text{h.c.}",
    "−": "-",
    "½": r"\frac{1}{2}",
    "ħ": r"\hbar ",
    "·": r"\cdot ",
    "×": r"\times ",
    "→": r"\to ",
    "≤": r"\le ",
    "≥": r"\ge ",
    "≈": r"\approx ",
    "≠": r"\ne ",
    "⊗": r"\otimes ",
    "±": r"\pm ",
    "∝": r"\propto ",
    "⟨": r"\langle ",
    "⟩": r"\rangle ",
}
_PIECE = re.compile(
    rf"(?P<script>[_^√])(?P<simple>-?[^\W_{_RAISED}]+)?|(?P<raised>[{_RAISED}]+)"
    r"|(?P<component>[LnΦδ][xy](?![a-z]))|(?P<number>\d[\d.]*e-?\d+|\d+(?:,\d{3})+)"
    r"|h\.c\.|(?P<word>[A-Za-z]{2,})|[<>]=|\.\.|.",
    re.DOTALL,
)


def _closing(text: str, opening: int) -> int:
    ends = (end for end in range(opening + 1, len(text)) if not _depth(text[opening : end + 1]))
    return next(ends, len(text))


def to_latex(text: str) -> str:
    """An equation in plain Unicode as LaTeX."""
    text = text.replace(r"\|", "|")  # As a table's cell must have it.
    parts, place = [], 0
    while piece := _PIECE.match(text, place):
        before, place = text[: piece.start()], piece.end()
        if piece["script"]:
            inner = piece["simple"] or ""
            if not inner and text[place : place + 1] == "(":
                end = _closing(text, place)
                inner, place = text[place + 1 : end], end + 1
            mark = r"\sqrt" if piece["script"] == "√" else piece["script"]
            parts.append(f"{mark}{{{to_latex(inner) or ' '}}}")
        elif piece["raised"]:
            parts.append(f"^{{{piece[0].translate(str.maketrans(_RAISED, '0123456789+-'))}}}")
        elif piece["component"]:
            parts.append(f"{{{piece[0][0]}_{piece[0][1]}}}")
        elif piece["number"]:
            parts.append(rf"\text{{{piece[0]}}}")
        elif piece["word"] and (re.fullmatch(_FUNCTIONS, piece[0]) or _WORD.search(piece[0])):
            left = r"\," * bool(re.search(r"[\w)>|]\s$", before))
            right = r"\," * bool(re.match(r"\s[\w<|‖]", text[place:]))
            parts.append(rf"{left}\text{{{piece[0]}}}{right}")
        elif piece[0] in "-−" and before.rstrip()[-1:] in "([=,":
            parts.append("{-}")  # A sign, which has no space round it.
        elif re.compile(r"(?<![a-z])<\S").match(text, piece.start()):
            parts.append(_SIGNS["⟨"])
        elif piece[0] == ">" and before[-1:].strip():
            parts.append(_SIGNS["⟩"])
        else:
            parts.append(_SIGNS.get(piece[0], piece[0]))
    return "".join(parts)
