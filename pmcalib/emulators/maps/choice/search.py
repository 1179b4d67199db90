"""Try maps from the simplest on: bends, transforms, mixing, alignment."""

from dataclasses import dataclass

import numpy as np

from pmcalib.emulators.maps.choice import screening
from pmcalib.emulators.maps.choice.judge import ALIGNMENT_TIE, Judge, Trial
from pmcalib.emulators.maps.choice.shared_gp import SharedGP
from pmcalib.emulators.maps.transform import Transform

# These were chosen by hand. A block is judged on at most this many outputs, which bounds the time.
_MOST_OUTPUTS = 400
# What the easy outputs may lose, in log density, to a warp that suits the hard ones.
_MOST_LOST = 0.05


@dataclass(frozen=True, eq=False)
class MapSearch:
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
        plain = self._unwarped(judge, transforms[0], self.start)
        bent = plain
        transformed = plain
        best = plain
        if not plain.suffices:
            if self.bent.any():
                evened = SharedGP.start(self.start.unit, self.start.bends, self.bent)
                bent = judge.try_out(transforms[0], evened, self.bent, plain.mixed)
            transformed = judge.best_transform(bent, transforms[1:])
            best = transformed
            if self.bent.any() and transformed is not bent:  # the transform may do without bends
                best = self._unwarped(judge, transformed.transform, self.start).unless(transformed)
            best = plain.unless(best)
        if self.mixed.any() and not best.suffices:
            mixed = judge.try_out(transformed.transform, transformed.gp, self.bent, self.mixed)
            best = best.unless(mixed)
        if positions is not None and (must_align or best.score < -ALIGNMENT_TIE):
            aligned = judge.try_aligned(bent, positions, self.mixed)
            if transformed is not bent:
                aligned = aligned.unless(judge.try_aligned(transformed, positions, self.mixed))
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
            shared = self._unwarped(judge, easy.transform, hard.gp.with_fixed_warp())
            gain = (
                hard.score
                - self._unwarped(hard_judge, hard.transform, easy.gp.with_fixed_warp()).score
            )
            if easy.score - shared.score < min(gain, _MOST_LOST):
                return hard, transform
        return easy, transform

    def _unwarped(self, judge: Judge, transform: Transform, gp: SharedGP) -> Trial:
        """A trial that keeps the warp of `gp`."""
        return judge.try_out(transform, gp, np.zeros_like(self.bent), np.zeros_like(self.mixed))
