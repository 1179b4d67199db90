"""Calibrate a hydrocode's 12 inputs to the velocity trace of a copper flyer-plate impact.

Usage: python examples/cu_flyer.py DATA_DIR

DATA_DIR holds design.csv (a row for each run), runs.csv.gz (run, time and velocity, each run on its
own steps) and field.csv (time and velocity). The runs are `data/Cu/Cu-Flyer` of lanl/impala
(BSD-3), and the trace is from Thomas et al. 2016, J. Dynamic Behavior of Materials 2, 365.

The priors keep yinf <= y0 <= s0 <= y1 and yinf <= sinf <= s0, as all the runs do.
"""

import sys

import pandas as pd
import pymc as pm

import pmcalib as pc

data = sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__)
design, traces = pd.read_csv(f"{data}/design.csv"), pd.read_csv(f"{data}/runs.csv.gz")
runs = pc.Ensemble.from_long(traces, t=design, log_scale="gamma")
field = pc.FieldData.from_long(pd.read_csv(f"{data}/field.csv"))
with pm.Model():
    s0 = pm.Uniform("s0", *runs.bounds["s0"])
    sinf, y0, y1 = pm.Uniform("sinf", 1e-3, s0), pm.Uniform("y0", 0, s0), pm.Uniform("y1", s0, 0.1)
    yinf = pm.Uniform("yinf", 0, pm.math.minimum(y0, sinf))
    pc.flagp_model(runs, field, priors={v.name: v for v in (s0, sinf, y0, y1, yinf)}, random_seed=1)
    print(pc.diagnose(pc.sample(random_seed=1)))
