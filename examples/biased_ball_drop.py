"""A simulator with a wrong exponent: a discrepancy mends its predictions (FlaGP, section 4.2.1)."""

import arviz as az
import numpy as np
import pymc as pm

import pmcalib as pc


def main():
    data = pc.datasets.ball_drop(biased=True)
    emulator = pc.LocalGPEmulator.fit(data.runs, random_seed=1)
    radii = np.linspace(0.3, 1.7, 100)
    truth = data.reality(radii)
    line = np.vander(np.linspace(0, 1, 100), 2)

    for label, discrepancy in {"none": None, "linear": pc.BasisDiscrepancy(line)}.items():
        with pc.flagp_model(emulator, data.field, discrepancy=discrepancy):
            idata = pm.sample(chains=4, random_seed=1)
            reality = pc.predict(idata, x=radii, draws=100, random_seed=1)["reality"]
        rmse = np.sqrt(np.mean((reality.mean(("chain", "draw")).to_numpy() - truth) ** 2))
        low, high = reality.quantile([0.025, 0.975], ("chain", "draw")).to_numpy()
        print(
            f"Discrepancy {label}: hold-out RMSE {rmse:.3f} s, 95% intervals cover "
            f"{np.mean((low < truth) & (truth < high)):.0%}, "
            f"R-hat {az.summary(idata, round_to=3).r_hat.max()}"
        )


if __name__ == "__main__":
    main()
