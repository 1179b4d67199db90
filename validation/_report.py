"""Print a study's results as a Markdown table, and exit non-zero if a claim failed."""

import sys


class Report:
    """A table that is printed row by row."""

    def __init__(self, *columns):
        self.failures = []
        self.row(*columns)
        print("|" + "---|" * len(columns))

    def row(self, *cells):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)

    def require(self, holds, claim):
        """Record `claim` as failed unless it `holds`."""
        if not holds:
            self.failures.append(claim)

    def finish(self):
        for claim in self.failures:
            print(f"\nFAILED: {claim}")
        sys.exit(bool(self.failures))
