"""Typeset `$...$` as MathML when the site is built, so that a page needs no script or network."""

import html
import logging
import re
from importlib.metadata import distribution

from latex2mathml.converter import convert
from mkdocs.structure.files import File

log = logging.getLogger("mkdocs.hooks.mathml")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
FUNCTION = r"<mi>(?:log|exp|sin|cos|tan|tanh)</mi>"
THIN = '<mspace width="0.17em"/>'
# Where the converter's MathML would not be spaced or shaped as TeX does it.
MENDS = [
    (r"<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>"),  # \sim is a relation
    (r"<mo[^>]*>([A-Za-z]{2,})</mo>(?=<mo stretchy|<mrow><mo stretchy|<msup>)", r"<mi>\1</mi>"),
    (rf"({FUNCTION})(?=<mi>|<mn>|<msub>)", rf"\1{THIN}"),
    (rf"(</mi>|</mn>|</mfrac>|&#x00029;</mo>)(?={FUNCTION}|<mi>det<)", rf"\1{THIN}"),
    (r"(&#x000(?:28|3D|2C);</mo>)<mo>(&#x02212;)", r'\1<mo form="prefix">\2'),  # a sign
    (r"<mo>(&#x0002[EF];|&#x02202;)</mo>", r'<mo lspace="0" rspace="0">\1</mo>'),  # . / \partial
    (r"<mi>(&#x003(?:9[1-9A-F]|A[0-9]);)</mi>", r'<mi mathvariant="normal">\1</mi>'),  # \Sigma
    (r"<mi>&#x02032;</mi>", '<mi class="prime">&#x02032;</mi>'),
]


def typeset(latex, display):
    """MathML for a formula. Raises ValueError for a command that would be shown as typed."""
    # The converter has `align*`, but not its twin for use inside a formula.
    mathml = convert(latex.replace("{aligned}", "{align*}"), display=display)
    if unknown := re.findall(r">(\\[A-Za-z]+)<", mathml):
        raise ValueError(f"unknown command {unknown[0]}")
    for pattern, mend in MENDS:
        mathml = re.sub(pattern, mend, mathml)
    return mathml


def on_files(files, config):
    # Browsers need a font with a MATH table to stretch brackets, and many systems have none.
    font = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, "assets/math.ttf", content=font.read_bytes()))
    return files


def on_page_content(content, page, **_):
    def replace(match):
        tag, latex = match[1], html.unescape(match[2]).strip()
        try:
            mathml = typeset(latex, "block" if tag == "div" else "inline")
        except Exception as error:  # The converter's errors have no common base.
            log.warning("%s: cannot typeset %s: %r", page.file.src_uri, latex, error)
            return match[0]
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(replace, content)
