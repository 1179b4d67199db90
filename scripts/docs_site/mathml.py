"""Typeset `$...$` as MathML when the site is built, so that a page needs no script or network."""

import html
import logging
import re
from importlib.metadata import distribution

from latex2mathml.converter import convert
from mkdocs.structure.files import File

log = logging.getLogger("mkdocs.hooks.mathml")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def typeset(latex, display):
    """MathML for a formula. Raises ValueError for a command that would be shown as typed."""
    # The converter has `align*`, but not its twin for use inside a formula.
    mathml = convert(latex.replace("{aligned}", "{align*}"), display=display)
    if unknown := re.findall(r">(\\[A-Za-z]+)<", mathml):
        raise ValueError(f"unknown command {unknown[0]}")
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
