"""An MkDocs hook that turns formulas into MathML, so that the site needs no script or network."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Sphinx's way to write a formula, which docstrings use.
ROLE = re.compile(r":math:<code>(.*?)</code>", re.DOTALL)


def on_page_content(content, **_):
    def mathml(found):
        display = "block" if found[1] == "div" else "inline"
        # LaTeX puts a thin space around these names by itself; MathML does not.
        latex = re.sub(r"\\(log|exp)\b(?!\s*(\(|\\left))", r"\\,\\\1\\,", html.unescape(found[2]))
        return convert(latex, display=display)

    content = ROLE.sub(r'<span class="arithmatex">\\(\1\\)</span>', content)
    return FORMULA.sub(mathml, content)
