"""YAML as engineers mean it: `1e-3` is a number, `on` is a name, and no key comes twice."""

import re
from pathlib import Path
from typing import Any

import yaml

from kpi.errors import InputError, at
from kpi.problem import caps
from kpi.problem.files.text import read_text

_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WORDS_AS_NUMBERS = {".inf": float("inf"), "+.inf": float("inf"), "-.inf": -float("inf")}


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a file. Errors name the file and line."""
    with at(path):
        content = parse_yaml(read_text(path))
        if not isinstance(content, dict):
            raise InputError("holds no keys. Write one 'key: value' on each line.")
        return content


def parse_yaml(text: str) -> Any:
    # Text pasted from a web page has no-break spaces, and some editors leave tabs inside a line.
    text = text.replace("\xa0", " ")
    text = re.sub(r"(?m)(?<=\S)[ \t]*\t|^[ \t]+(?=#|$)", " ", text)
    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise InputError(
            f"line {line}: not valid YAML ({error.problem}). Check the brackets and quotes, and "
            "indent with spaces."
        ) from None
    except yaml.YAMLError as error:
        raise InputError(f"is not a YAML text file ({str(error).splitlines()[0]}).") from None
    except RecursionError:
        raise InputError(f"is nested more than {caps.NESTING} deep. Flatten it.") from None
    if root is None:
        return None
    size, _ = _measure(root, {}, 0)
    caps.refuse_past(
        caps.YAML_VALUES, size, "the number of values with aliases written out", "Use fewer."
    )
    return _build(root)


def _measure(node: yaml.Node, known: dict[int, tuple[int, int]], depth: int) -> tuple[int, int]:
    """The size and height of a node with its aliases written out, without writing them out."""
    caps.refuse_past(
        caps.NESTING,
        depth + known.get(id(node), (0, 0))[1],
        f"line {node.start_mark.line + 1}: the nesting",
        "Flatten it, and let no alias refer to itself.",
    )
    if isinstance(node, yaml.ScalarNode):
        return 1, 0
    if id(node) not in known:
        mapping = isinstance(node, yaml.MappingNode)
        children = [value for _, value in node.value] if mapping else node.value
        parts = [_measure(child, known, depth + 1) for child in children] or [(0, 0)]
        known[id(node)] = 1 + sum(size for size, _ in parts), 1 + max(top for _, top in parts)
    return known[id(node)]


def _build(node: yaml.Node) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_build(child) for child in node.value]
    if isinstance(node, yaml.MappingNode):
        return _mapping(node)
    if isinstance(node, yaml.ScalarNode) and node.style:
        return node.value
    signed = node.value.replace("−", "-")
    if _INTEGER.fullmatch(signed):
        return int(signed)
    if _FLOAT.fullmatch(signed):
        return float(signed)
    return (_WORDS | _WORDS_AS_NUMBERS).get(signed.lower(), node.value)


def _mapping(node: yaml.MappingNode) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    own: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for key, value in node.value:
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"line {line}: a key must be a name, not a list or mapping.")
        if key.value in lines:
            raise InputError(
                f"line {line}: the key '{key.value}' is repeated from line {lines[key.value]}. "
                "Keep one of the two."
            )
        lines[key.value] = line
        content = _build(value)
        if key.value != "<<":
            own[key.value] = content
            continue
        for part in reversed(content) if isinstance(content, list) else [content]:
            if not isinstance(part, dict):
                raise InputError(f"line {line}: '<<' merges mappings only.")
            merged |= part
    return merged | own
