"""Record what `tests/pinned/models.py` measures, for `tests/pinned` to hold later code to.

Usage: python -m scripts.pin_behaviour
It adds the models that have no record yet, and never replaces one.
"""

import json

import numpy as np
import pymc as pm

from tests.pinned import models

models.FOLDER.mkdir(exist_ok=True)
for kind in models.FITS:
    if not (path := models.FOLDER / f"{kind}.nc").exists():
        models.fit(kind).save(path)

for name, build in models.MODELS.items():
    if (path := models.FOLDER / f"{name}.json").exists():
        continue
    model = build()
    # Near the mode, but not so near that the gradient vanishes.
    start = pm.initial_point.make_initial_point_fn(model=model, return_transformed=False)(0)
    point = {key: (0.99 * np.asarray(value)).tolist() for key, value in start.items()}
    record = {"point": point, **models.measure(name, model, point)}
    rows = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
    path.write_text("{\n" + ",\n".join(rows) + "\n}\n")
    print(name, flush=True)
