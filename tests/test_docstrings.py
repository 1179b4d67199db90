"""The examples in the public docstrings run, and print what they say."""

import doctest

import pytest

import pmcalib as pc

NAMES = [name for name in pc.__all__ if ">>>" in (getattr(pc, name).__doc__ or "")]


@pytest.mark.parametrize("name", NAMES)
def test_examples(name):
    [test, *_] = doctest.DocTestFinder().find(getattr(pc, name))
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    assert result.attempted and not result.failed
