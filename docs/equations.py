"""A MkDocs hook that turns the equations into MathML, so that the site needs no script from elsewhere."""

import html
import re

from latex2mathml.converter import convert

_BLOCK = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.DOTALL)


def _rendered(block: re.Match) -> str:
    mathml = convert(html.unescape(block[1]), display="block")
    return f'<p style="overflow: auto hidden; padding: 0.2em 0">{mathml}</p>'


def on_page_content(content: str, **_: object) -> str:
    return _BLOCK.sub(_rendered, content)
