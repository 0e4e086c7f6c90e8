"""MkDocs hooks, by which one set of pages reads well both in the repository and as a site."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_DOCSTRINGS = re.compile(r"^<!-- (::: \S+) -->$", re.MULTILINE)
_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Uncover mkdocstrings' directives, which the repository's view hides as comments."""
    return _DOCSTRINGS.sub(r"\1\n", markdown)


def on_page_content(page_html: str, **_: Any) -> str:
    """Turn LaTeX into MathML, so that the site needs no script from the network."""

    def mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _MATH.sub(mathml, page_html)
