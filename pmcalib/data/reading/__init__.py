"""Read any form of `y`, wide or long, as `LabelledValues`."""
