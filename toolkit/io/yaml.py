"""Load YAML with size limits. 1e-6 is a number, a date is text, and a duplicate key is an error."""

import re
from itertools import chain
from typing import Any

import yaml

from toolkit.errors import ErrorCode, InputError
from toolkit.files import PathLike
from toolkit.io.text import read_text

MAX_YAML_BYTES = 1_000_000
_MAX_DEPTH = 40


class _YamlLimitError(Exception):
    """The document exceeds a limit. The arguments are the reason and the parser's event."""


class _YamlLoader(yaml.SafeLoader):
    """A safe loader that limits nesting and alias expansion, and reads numbers in base 10."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.expanded_sizes: dict[int, int] = {}  # by node id, with its aliases expanded
        self.depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise _YamlLimitError(f"it nests more than {_MAX_DEPTH} levels deep", event)
        node: Any = super().compose_node(parent, index)
        self.depth -= 1
        if isinstance(event, yaml.AliasEvent):
            if id(node) not in self.expanded_sizes:
                raise _YamlLimitError(f"the alias *{event.anchor} is recursive", event)
            return node
        if isinstance(node, yaml.ScalarNode):
            size = 1 + len(node.value)
        else:
            children = chain(*node.value) if isinstance(node, yaml.MappingNode) else node.value
            size = 1 + sum(self.expanded_sizes[id(child)] for child in children)
        if size > MAX_YAML_BYTES:
            reason = f"its aliases expand to over {MAX_YAML_BYTES:,} characters"
            raise _YamlLimitError(reason, event)
        self.expanded_sizes[id(node)] = size
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        # Compare values, not spellings: the keys 1, 01 and 1.0 would overwrite each other.
        keys = set()
        for key_node, _ in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                continue
            is_merge = key_node.tag == "tag:yaml.org,2002:merge"
            key = key_node.value if is_merge else self.construct_object(key_node)
            if key in keys:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {key_node.value!r} is given twice; keep one",
                    problem_mark=key_node.start_mark,
                )
            keys.add(key)
        return super().construct_mapping(node, deep)

    def construct_yaml_int(self, node: yaml.ScalarNode) -> Any:
        # YAML 1.1 would read 010 as 8 and 1:30 as 90.
        digits = node.value.replace("_", "")
        return int(digits) if digits.lstrip("+-").isdecimal() else node.value

    def construct_yaml_float(self, node: yaml.ScalarNode) -> Any:
        return node.value if ":" in node.value else super().construct_yaml_float(node)


# YAML 1.1 reads 1e-6, -.5 and 08 as strings.
_FLOAT = re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$|^[-+]\.\d+$")
_INTEGER = re.compile(r"^[-+]?[0-9]+$")
_YamlLoader.add_implicit_resolver("tag:yaml.org,2002:float", _FLOAT, list("-+.0123456789"))
_YamlLoader.add_implicit_resolver("tag:yaml.org,2002:int", _INTEGER, list("-+0"))
_YamlLoader.add_constructor("tag:yaml.org,2002:int", _YamlLoader.construct_yaml_int)
_YamlLoader.add_constructor("tag:yaml.org,2002:float", _YamlLoader.construct_yaml_float)
_YamlLoader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def parse_yaml(text: str, source: str) -> Any:
    """Return the data in `text`. `source` names it in error messages."""
    # Text copied from a web page has no-break spaces, which would join a key to its value.
    text = re.sub(r"(?m)(^|[:,-])[ \xa0]+", lambda match: match[0].replace("\xa0", " "), text)
    try:
        return yaml.load(text, _YamlLoader)
    except _YamlLimitError as error:
        reason, event = error.args
        raise InputError(
            f"{source}, line {event.start_mark.line + 1}: {reason}. Simplify the file.",
            ErrorCode.LIMIT_EXCEEDED,
        ) from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{source}{line}: {error.problem}. Check the indentation (spaces, not tabs), the "
            "brackets and the quotes; write a Windows path with / or in single quotes.",
            ErrorCode.MALFORMED_FILE,
        ) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid YAML: {error}", ErrorCode.MALFORMED_FILE) from None


def read_yaml(path: PathLike) -> dict[str, Any]:
    """Return the mapping in a YAML file. An empty file gives an empty mapping."""
    content = parse_yaml(read_text(path, max_bytes=MAX_YAML_BYTES), str(path))
    if content is not None and not isinstance(content, dict):
        raise InputError(
            f"{path} must contain lines of 'name: value', with a space after the colon.",
            ErrorCode.MALFORMED_FILE,
        )
    return content or {}
