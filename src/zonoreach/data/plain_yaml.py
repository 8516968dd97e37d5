"""YAML that means what it looks like.

PyYAML's safe loader reads the key `on` as True, 1e-3 as text and 010 as 8, and of two equal keys
it keeps the last. This one knows only null and decimal numbers, and refuses a repeated key.
"""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from zonoreach.errors import InputError

_LARGEST = 10_000_000  # bytes: far more than a setpoint for every step
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "int": r"[-+]?[0-9]{1,18}",
    "float": r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|\.(inf|Inf|INF))",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):  # type: ignore[misc]
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and not key.tag.endswith(":merge"):
                if (value := self.construct_object(key)) in seen:
                    problem = f"{key.value} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(value)
        return super().construct_mapping(node, deep)


for _tag, _pattern in _SCALARS.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


class _Dumper(yaml.SafeDumper):  # type: ignore[misc]
    yaml_implicit_resolvers = _Loader.yaml_implicit_resolvers

    def represent_sequence(self, tag: str, sequence: Any, flow_style: Any = None) -> Any:
        on_one_line = not any(isinstance(item, dict) for item in sequence)
        return super().represent_sequence(tag, sequence, on_one_line)


def yaml_text(content: Any) -> str:
    """What `read_yaml` reads back."""
    return str(yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True))


def read_yaml(path: Path) -> Any:
    """Plain values only: a file cannot make it build objects."""
    with path.open("rb") as file:
        content = file.read(_LARGEST + 1)
    if len(content) > _LARGEST:
        raise InputError(f"{path} has more than {_LARGEST:,} bytes. Name a YAML file of settings.")
    try:
        return yaml.load(content, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1
        raise InputError(
            f"{path}, line {line}: {error.problem}. Write one `key: value` a line, indented with "
            "spaces."
        ) from None
    except (yaml.YAMLError, ValueError, TypeError, RecursionError):
        raise InputError(f"{path} is not YAML text. Save it as plain text in UTF-8.") from None
