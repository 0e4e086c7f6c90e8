"""Read a URDF or an SRDF as people save them, and expand xacro."""

import re
import threading
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from cbf_safety_filter.errors import ModelError
from cbf_safety_filter.model.packages import Packages
from cbf_safety_filter.text_files import read_text

MAX_DOCUMENT_BYTES = 16 * 2**20

_DECLARATION = re.compile(r"\A[\ufeff\s]*<\?xml\s[^>]*\?>")
_XACRO = re.compile(r"<xacro:|\$\{|\$\((?:find|arg|env|optenv|eval|dirname)\b")
_COMMENT = re.compile(r"<!--.*?(?:-->|\Z)", re.DOTALL)
_WHERE = "after the file on the command line, or in 'xacro_args'"
_xacro_lock = threading.Lock()


class _Arguments(dict[str, str]):
    """The user's arguments, to which xacro adds the defaults. It notes the names asked for."""

    def __init__(self, packages: Packages) -> None:
        super().__init__(packages.xacro_args)
        self._asked = packages.asked_args

    def __contains__(self, name: object) -> bool:
        self._asked.add(str(name))
        return super().__contains__(name)

    def __getitem__(self, name: str) -> str:
        self._asked.add(name)
        return super().__getitem__(name)


def read_document(source: Path | str, packages: Packages) -> ElementTree.Element:
    """Return the `<robot>` element of a file (a Path) or of XML text (a str)."""
    path = source if isinstance(source, Path) else None
    label = f"'{path}'" if path else "The robot description"
    text = _text(source)
    if _XACRO.search(_COMMENT.sub("", text)):
        text = _expand(text, path, packages, label)
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as cause:
        raise ModelError(f"{label} is not well-formed XML: {cause}.") from cause
    if root.tag.startswith("{"):  # a default namespace, which ROS's own parser ignores
        namespace = root.tag.partition("}")[0] + "}"
        for element in root.iter():
            element.tag = element.tag.removeprefix(namespace)
    if root.tag != "robot":
        raise ModelError(f"{label} starts with <{root.tag}>, where <robot> is expected.")
    return root


def _text(source: Path | str) -> str:
    """Return the decoded text without its XML declaration, whose encoding is often untrue."""
    text = read_text(source, MAX_DOCUMENT_BYTES, ModelError) if isinstance(source, Path) else source
    if len(text) > MAX_DOCUMENT_BYTES:
        raise ModelError(
            f"The robot description is larger than the limit of {MAX_DOCUMENT_BYTES // 2**20} MiB."
        )
    if "<!ENTITY" in text:
        raise ModelError("XML entities (<!ENTITY>) are not supported; use xacro properties.")
    return _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text).lstrip("\ufeff")


def _expand(text: str, path: Path | None, packages: Packages, label: str) -> str:
    """Run xacro with our package lookup and our reader, for which it offers no hooks."""
    import xacro
    from xacro import substitution_args

    parse, find = xacro.parse, substitution_args._eval_find

    def parse_included(source: Any, filename: str | None = None) -> Any:
        return parse(_text(Path(str(filename))) if source is None else source)

    def use(parser: Any, finder: Any) -> None:
        xacro.parse = parser
        substitution_args._eval_find = substitution_args._eval_dict["find"] = finder

    arguments = _Arguments(packages)
    with _xacro_lock:
        use(parse_included, lambda package: str(packages.find(package)))
        try:
            xacro.init_stacks(str(path) if path else None)
            document = parse(text)
            xacro.process_doc(document, mappings=arguments)
            return _text(document.toxml())
        except Exception as cause:  # xacro evaluates Python, so any exception can come out
            defaults = {k: v for k, v in arguments.items() if k not in packages.xacro_args}
            reason = _reason(cause, defaults)
            raise ModelError(f"{label} cannot be expanded by xacro: {reason}") from cause
        finally:
            use(parse, find)


def _reason(error: BaseException, defaults: dict[str, str]) -> str:
    """Say why xacro failed, and name the arguments whose `defaults` show in the failure."""
    cause = error
    while inner := getattr(cause, "exc", None):  # how xacro wraps an exception
        cause = inner
    if type(cause).__name__ == "ArgException":
        return f"it needs the argument '{cause}'. Give {cause}:=VALUE {_WHERE}."
    reason = " ".join(str(cause if isinstance(cause, ModelError) else error).split())
    words = set(re.split(r"\W+", reason))
    suspects = [
        f"{name} (now '{value}')" for name, value in defaults.items() if (value or name) in words
    ]
    if suspects:
        return f"{reason.rstrip('.')}. Set {' or '.join(suspects)} as NAME:=VALUE {_WHERE}."
    return reason or type(cause).__name__
