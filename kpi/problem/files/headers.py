"""How a column's header is compared with a name."""

import re
import unicodedata

_UNIT = re.compile(r"(.+?)\s*[\[(]([^\[\]()]*)[\])]\s*")
_WORD_AND_UNIT = re.compile(r'"[^"]*"|\S+(?:\s+[\[(][^\])]*[\])])?')


def split_unit(header: str) -> tuple[str, str]:
    """The name and the unit in a header such as "angle [rad]"."""
    match = _UNIT.fullmatch(header) if len(header) < 200 else None
    return (match[1], match[2].strip()) if match else (header, "")


def folded(header: str) -> str:
    """Without letter case, spaces, underscores and quotes."""
    return re.sub(r"[\s_\u200b\ufeff'\"]", "", unicodedata.normalize("NFKC", header).casefold())


def spaced_headers(line: str) -> list[str]:
    """Where blanks part the headers, a unit in brackets stays with the word before it."""
    return [word.strip('"') for word in _WORD_AND_UNIT.findall(line)]
