"""The inputs and outputs of a simulator or of its stand-in."""

from dataclasses import dataclass

from pmcalib.data.index import Index
from pmcalib.data.inputs import Inputs
from pmcalib.messages import counted, listing


@dataclass(frozen=True, eq=False)
class Domain:
    """What a source takes and gives.

    Attributes
    ----------
    parameters : Inputs
        The calibration inputs, with their bounds.
    controls : Inputs or None
        None for a source that takes whatever control inputs the field data have.
    index : Index or None
        None for scalar output.
    covered : Inputs
        The range of the parameters over which the source can be trusted.
    """

    parameters: Inputs
    controls: Inputs | None
    index: Index | None
    covered: Inputs

    def __str__(self) -> str:
        parts = [f"parameters {listing(self.parameters.names, most=4)}"]
        if self.controls:
            parts.append(f"controls {listing(self.controls.names, most=4)}")
        parts.append("scalar output" if self.index is None else counted(len(self.index), "output"))
        return "; ".join(parts)
