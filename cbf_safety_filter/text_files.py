"""Read text files however an editor saved them."""

import codecs
from pathlib import Path

from cbf_safety_filter.errors import SafetyFilterError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int, error: type[SafetyFilterError]) -> str:
    """Return the file's text with Unix line ends, or raise `error` naming the file."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as cause:
        raise error(f"Cannot read '{path}': {cause.strerror}.") from cause
    if len(raw) > max_bytes:
        raise error(f"'{path}' is larger than the limit of {max_bytes // 2**20} MiB.")
    try:
        text = _decode(raw)
    except UnicodeDecodeError as cause:
        raise error(f"'{path}' is not a text file: {cause}.") from cause
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if 0 in raw[:2]:  # UTF-16 without a mark: YAML and XML both start with an ASCII character
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")
