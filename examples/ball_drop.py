"""Calibrate the drag coefficient of falling balls, and save a figure as ball_drop.png."""

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm

import pmcalib as pc


def main():
    data = pc.datasets.ball_drop()
    print(data.runs, data.field, sep="\n")

    with pc.flagp_model(data.runs, data.field) as model:
        idata = pm.sample(chains=4, random_seed=1)

    print(az.summary(idata, var_names=["theta", "noise_sd"], round_to=4).to_string())
    print("The data were made with", data.theta, "and a noise sd of 0.1.\n")
    pc.compute_log_likelihood(idata, model=model)
    print(az.loo(idata))

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    drag = idata.posterior["theta"].sel(parameter="C").to_numpy().ravel()
    left.hist(drag, bins=40, density=True, label="posterior")
    left.axvline(data.theta["C"], color="black", label="truth")
    left.set(xlabel="drag coefficient C", yticks=[])
    left.legend()
    prediction = pc.predict(idata, model=model, random_seed=1)
    pc.plot_prediction(prediction, data.field, ax=right)
    figure.savefig("ball_drop.png", dpi=110)
    print("Saved ball_drop.png")


if __name__ == "__main__":
    main()
