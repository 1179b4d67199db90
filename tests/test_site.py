"""The site's reference is whole, and its tutorials fail for the right reasons."""

import importlib.util
import re
from pathlib import Path

import pytest

import pmcalib as pc

ROOT = Path(__file__).parents[1]
spec = importlib.util.spec_from_file_location("notebooks", ROOT / "scripts/docs_site/notebooks.py")
notebooks = importlib.util.module_from_spec(spec)
spec.loader.exec_module(notebooks)

PAGE = """Before.

```python
draw()
```
<!-- figure: A line -->
<!-- warns: runs? failed -->
<!-- allows: Pareto -->
<!-- check: x > 1 -->

After.
"""
FIGURE = {"data": {"image/png": ""}}
EXPECTED = {"name": "stderr", "text": "\fUserWarning: 3 runs failed\n"}


def test_the_reference_has_each_public_name_once():
    text = "".join(page.read_text() for page in (ROOT / "docs/reference").glob("*.md"))
    listed = re.findall(r"^::: pmcalib\.(\w+|datasets\.\w+)$", text, re.MULTILINE)
    public = [name for name in pc.__all__ if name != "datasets"]
    assert sorted(listed) == sorted(public + [f"datasets.{name}" for name in pc.datasets.__all__])


def test_a_page_splits_into_prose_code_and_comments():
    block = notebooks.Block(
        "Before.\n\n", "draw()", ["A line"], ["runs? failed"], ["Pareto"], ["x > 1"]
    )
    assert notebooks.split(PAGE) == ([block], "\nAfter.\n")


@pytest.mark.parametrize(
    ("outputs", "failed", "fault"),
    [
        ([FIGURE, EXPECTED], [], None),
        ([FIGURE, EXPECTED, {"name": "stderr", "text": "\fUserWarning: Pareto k"}], [], None),
        ([FIGURE, EXPECTED], ["x > 1"], "not true: x > 1"),
        ([FIGURE], [], "no warning matches"),
        ([FIGURE, EXPECTED, {"name": "stderr", "text": "\fUserWarning: other"}], [], "other"),
        ([EXPECTED], [], "0 figures"),
        ([FIGURE, EXPECTED, {"name": "stdout", "text": f"{ROOT}/a.nc"}], [], "a path"),
    ],
)
def test_what_fails_a_tutorial(outputs, failed, fault):
    [block], _ = notebooks.split(PAGE)
    found = notebooks.faults(block, {"outputs": outputs, "failed": failed})
    assert [fault in text for text in found] == ([True] if fault else [])
