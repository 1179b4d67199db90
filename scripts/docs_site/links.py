"""Link each public name in running text to its entry in the reference."""

import re
from pathlib import Path

REFERENCE = Path(__file__).resolve().parents[2] / "docs" / "reference"
# From each documented name to its full path.
PATHS = {
    path.rpartition(".")[2]: path
    for page in REFERENCE.glob("*.md")
    for path in re.findall(r"^::: (\S+)$", page.read_text(), re.MULTILINE)
}
# Links, headings and listings are matched first, so that the code inside them is passed over.
CODE = re.compile(
    r"<(a|autoref|h[1-6]|pre)\b.*?</\1>|<code>(pc\.)?(\w+)(?:\([^<]*\))?</code>", re.DOTALL
)
# Without `pc.`, these may be a method, an argument or another library's.
AMBIGUOUS = {"predict", "sample", "compute_log_likelihood", "loo_pit", "Dataset"}


def on_page_content(content, **_):
    def link(match):
        if match[3] not in PATHS or (match[3] in AMBIGUOUS and not match[2]):
            return match[0]
        return f'<autoref identifier="{PATHS[match[3]]}">{match[0]}</autoref>'

    return CODE.sub(link, content)
