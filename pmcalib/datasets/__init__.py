"""The papers' test problems."""

from pmcalib.datasets.flagp import ball_drop

__all__ = ["ball_drop"]
