"""Bytes to text, whichever editor or spreadsheet saved them."""

import codecs
import re
from pathlib import Path

from kpi.errors import InputError
from kpi.problem import caps

# A spreadsheet's #DIV/0! or #N/A starts no comment.
COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/?[AV]\b)|%|//)")
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(content: bytes) -> str:
    """The encoding of a whole file. Western Windows stands in for any unmarked code page."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if content.isascii():
        return "utf-8"
    text = content.decode("utf-8", errors="replace")
    # Text in a code page is seldom valid UTF-8 by chance, so a few stray bytes do not rule it out.
    if 2 * text.count("\ufffd") < len(text) - len(text.encode("ascii", errors="ignore")):
        return "utf-8"
    return "cp1252"


def read_text(path: Path, most_bytes: int = caps.FILE_BYTES) -> str:
    """A file as text, with every line end made a newline."""
    try:
        size = path.stat().st_size
        caps.refuse_past(most_bytes, size, "the size in bytes", "Is this the right file?")
        content = path.read_bytes()
        text = content.decode(encoding_of(content), errors="replace")
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
