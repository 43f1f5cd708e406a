"""The files beside a detector's labels, and the names of the classes in them."""

import re
from pathlib import Path

from drivers.messages import Problem
from drivers.pictures.detections.box import read_text

_LISTS = ("classes.txt", "obj.names", "classes.names", "_darknet.labels")
_YAMLS = ("data.yaml", "data.yml", "dataset.yaml", "dataset.yml")
_OTHERS = ("obj.data", "args.yaml", "notes.json", "seqinfo.ini", "readme.dataset.txt", "readme.roboflow.txt")
_FOLDERS_UP = 2  # data.yaml lies above train/labels, or above labels/train

_SCALAR = r"""'(?:[^']|'')*+'|"(?:[^"\\]|\\.)*+\""""
_IN_FLOW = re.compile(rf"""#.*|(?:['"]?(\d{{1,9}})['"]?\s*:\s*)?({_SCALAR}|[^\s,\[\]{{}}][^,\]}}\n#]*)|([\]}}])""")
_IN_BLOCK = re.compile(rf"""\s*(?:-|['"]?(\d{{1,9}})['"]?\s*:)\s*({_SCALAR}|.*)""")
_ESCAPE = re.compile(r"\\(x[0-9A-Fa-f]{2}|u(?![dD][89a-fA-F])[0-9A-Fa-f]{4}|[\\\"])")


def is_companion(path: Path) -> bool:
    """Whether it goes with a detector's files and holds no boxes, by its name."""
    return path.name.lower() in (*_LISTS, *_YAMLS, *_OTHERS) or path.suffix.lower() == ".names"


def class_names(folder: Path, notices: list[Problem]) -> dict[int, str]:
    """From the nearest file that has them. Raises ValueError, naming the file."""
    folder = folder.absolute()
    for place in [folder, *folder.parents][: _FOLDERS_UP + 1]:
        for name in (*_LISTS, *_YAMLS):
            for path in (place / name, place / name.capitalize(), place / name.upper()):
                try:
                    if path.is_file():
                        return (_from_yaml if name in _YAMLS else _from_list)(read_text(path, notices))
                except (ValueError, OSError) as error:
                    raise ValueError(f"{path.name} cannot be read: {error}") from None
    return {}


def _from_list(text: str) -> dict[int, str]:
    return {number: line.strip() for number, line in enumerate(text.strip("\x1a").split("\n")) if line.strip()}


def _from_yaml(text: str) -> dict[int, str]:
    """Only the key `names`: a list or a mapping, in either of YAML's styles."""
    if not (key := re.search(r"""(?m)^['"]?names['"]?[ \t]*:(?:\s|#.*)*+""", text)):
        raise ValueError("it has no `names`")
    rest, items = text[key.end() :], []
    if rest.startswith(("[", "{")):
        for found in _IN_FLOW.finditer(rest):
            if found[3]:
                break
            items += [found] if found[2] else []
    else:
        for line in rest.split("\n"):
            if item := _IN_BLOCK.match(line):
                items.append(item)
            elif line.partition("#")[0].strip():
                break
    if not items:
        raise ValueError("its `names` is no list")
    return {int(item[1] or number): name for number, item in enumerate(items) if (name := _unquoted(item[2].strip()))}


def _unquoted(scalar: str) -> str:
    if scalar.startswith("'"):
        return scalar[1:-1].replace("''", "'")
    if scalar.startswith('"'):
        return _ESCAPE.sub(lambda found: chr(int(found[1][1:], 16)) if found[1][1:] else found[1], scalar[1:-1])
    return re.split(r"\s#", scalar)[0].strip()
