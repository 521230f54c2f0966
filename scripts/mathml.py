"""A MkDocs hook that writes mathematics as MathML, which browsers show without a script."""

import html
import re

from latex2mathml.converter import convert

# As pymdownx.arithmatex marks it, in pages and in docstrings.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(page_html, **_):
    def mathml(formula):
        tag, latex = formula.groups()
        return convert(html.unescape(latex), display="block" if tag == "div" else "inline")

    return FORMULA.sub(mathml, page_html)
