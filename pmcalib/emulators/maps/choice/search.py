"""The order in which maps are tried, from the simplest on."""

from dataclasses import dataclass

import numpy as np

from pmcalib.emulators.maps.choice import screening
from pmcalib.emulators.maps.choice.judge import ALIGNMENT_TIE, Judge, Trial
from pmcalib.emulators.maps.choice.shared_gp import SharedGP
from pmcalib.emulators.maps.transform import Transform

_MOST_OUTPUTS = 400
# What the easy outputs may lose, in log density, to a warp that suits the hard ones.
_MOST_LOST = 0.05


@dataclass(frozen=True, eq=False)
class Search:
    """From the GP `start`, learning at most the bends and mixing that `bent` and `mixed` mark."""

    start: SharedGP
    bent: np.ndarray
    mixed: np.ndarray
    noisy: bool = False

    def choose(
        self,
        judge: Judge,
        transforms: list[Transform],
        positions: np.ndarray | None = None,
        *,
        must_align: bool = False,
    ) -> Trial:
        """The simplest choice that no other clearly beats. The first transform is the default.

        Without `positions`, nothing is aligned.
        """
        best = first = like = plain = self._unwarped(judge, transforms[0], self.start)
        if not plain.suffices:
            if self.bent.any():
                evened = SharedGP.start(self.start.unit, self.start.bends, self.bent)
                first = judge.try_out(transforms[0], evened, self.bent, plain.mixed)
            best = like = judge.best_transform(first, transforms[1:])
            if self.bent.any() and like is not first:
                best = self._unwarped(judge, like.transform, self.start).unless(like)
            best = plain.unless(best)
        if self.mixed.any() and not best.suffices:
            best = best.unless(judge.try_out(like.transform, like.gp, self.bent, self.mixed))
        if positions is not None and (must_align or best.score < -ALIGNMENT_TIE):
            trials = [
                judge.try_aligned(t, positions, self.mixed) for t in dict.fromkeys([first, like])
            ]
            aligned = trials[0].unless(trials[-1])
            best = aligned if must_align else best.unless(aligned, ALIGNMENT_TIE)
        return best

    def choose_by_block(
        self, y: np.ndarray, groups: np.ndarray, errors: np.ndarray, transforms: list[Transform]
    ) -> tuple[Trial, Transform]:
        """The trial whose warp serves all the outputs, and their transform.

        Easy and hard outputs are tried apart, and those that are unpredictable not at all.
        """
        blocks = screening.find_blocks(errors)
        worth = screening.worth_fitting(errors)
        blocks = np.zeros(len(errors), dtype=int) if blocks is None else blocks
        transform = transforms[0]
        tried = []
        for block in np.unique(blocks[worth])[::-1]:
            columns = np.flatnonzero(worth & (blocks == block))
            columns = columns[:: -(-len(columns) // _MOST_OUTPUTS)]
            judge = Judge(y[:, columns], groups[columns], self.noisy)
            parts = [t.take(columns) for t in transforms]
            best = self.choose(judge, parts)
            for whole, part in zip(transforms, parts, strict=True):
                same = (part.codes == best.transform.codes) & (part.units == best.transform.units)
                # Outputs that were not tried follow their group, or a choice that all made.
                follow = np.isin(groups, groups[columns[same & (part.codes > 0)]])
                follow |= same.all() & part.codes.any() & worth
                transform = whole.where(follow & (blocks == block), transform)
            tried.append((judge, best))
        hard_judge, hard = tried[0]
        judge, easy = tried[-1]
        if hard is not easy:
            shared = self._unwarped(judge, easy.transform, hard.gp.frozen())
            gain = hard.score - self._unwarped(hard_judge, hard.transform, easy.gp.frozen()).score
            if easy.score - shared.score < min(gain, _MOST_LOST):
                return hard, transform
        return easy, transform

    def _unwarped(self, judge: Judge, transform: Transform, gp: SharedGP) -> Trial:
        """A trial that keeps the warp of `gp`."""
        return judge.try_out(transform, gp, np.zeros_like(self.bent), np.zeros_like(self.mixed))
