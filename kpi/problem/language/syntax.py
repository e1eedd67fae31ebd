"""A user's text to a syntax tree. The text is never executed."""

import ast
import re
import unicodedata
from functools import lru_cache

from kpi.errors import InputError
from kpi.problem import caps

Atoms = tuple[str | float, ...]

_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "^": "**", "′": "'", "’": "'"}
)
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_ATOM = re.compile(r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)|[^\W\d]\w*'*")


def spelling(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def brief(text: str | float) -> str:
    shown = " ".join(str(text).split())
    return shown if len(shown) <= 80 else f"{shown[:77]}..."


def names_in(text: str | float) -> list[str]:
    """In their one spelling, with any primes."""
    atoms = syntax_tree(text)[1] if isinstance(text, str) else ()
    return [atom for atom in atoms if isinstance(atom, str)]


def words_in(text: str) -> set[str]:
    """The same without primes, of any text: an equation too."""
    matches = _ATOM.finditer(spelling(re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", " ", text)))
    return {match[0].rstrip("'") for match in matches if not match["number"]}


@lru_cache(maxsize=4096)
def syntax_tree(text: str) -> tuple[ast.expr, Atoms]:
    """The tree of ``text``, whose leaves `_0`, `_1`, ... index the names and numbers returned.

    The placeholders let `lambda` be a name and `010` a number, which Python would refuse.
    """
    caps.refuse_past(
        caps.EXPRESSION_LENGTH, len(text), "the expression's length", "Use 'definitions'."
    )
    source = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda run: f"^{run[0].translate(_RAISED)} ", text)
    source = " ".join(spelling(source).translate(_SIGNS).replace(".inf", "inf").split())
    atoms: list[str | float] = []

    def placeholder(match: re.Match[str]) -> str:
        atoms.append(float(match[0]) if match["number"] else match[0])
        return f" _{len(atoms) - 1} "

    source = _ATOM.sub(placeholder, source).strip()
    try:
        if re.search(r"[^\w\s+\-*/@(),]", source):
            raise SyntaxError
        return ast.parse(source, mode="eval").body, tuple(atoms)
    except (RecursionError, MemoryError, SyntaxError) as error:
        if not isinstance(error, SyntaxError) or "nested" in str(error):
            raise InputError(
                f"'{brief(text)}' is nested too deeply: it has {source.count('(')} brackets and "
                f"{len(atoms)} operands, and the limit on nesting is {caps.NESTING}. Simplify it."
            ) from None
        hint = " The first entry of a vector x is x1." * ("[" in source)
        hint += " A file is named under 'parameters'." * bool(re.search(r"\w\.[a-z]{3}$", text))
        raise InputError(
            f"cannot read '{brief(text)}'. Use numbers, names, functions, brackets and "
            f"+ - * / ^ @, and write every product with *.{hint}"
        ) from None
