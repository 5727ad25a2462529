# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Choosing an estimator
#
# The three estimators correct measurement error in the same way. They differ in what you must model
# to remove confounding.
#
# | Estimator | Needs a right model for |
# | --- | --- |
# | `CSGFormula` | The outcome, given the exposure and the confounders |
# | `CSIPW` | The exposure, given the confounders; and the shape of the curve |
# | `CSDR` | The outcome; or else the exposure, if the curve is a line on the link scale |
#
# To see this we need to know the truth, so all the data here are **simulated**, from the designs in
# the paper. In its third study, the risk of `Y` rises by 0.175 for each unit of `A`, and `L1` and
# `L2` are confounders. We draw 200,000 people, so that bias stands out from chance.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm

import csmodels as csm

study = csm.datasets.Study3()
data = study.sample(200_000, rng=0)
data.head(3).round(3)

# %% [markdown]
# ## What double robustness buys
#
# We spoil a model by leaving `L1` out of it, and estimate the slope under each combination.

# %%
outcome = {"right": "Y ~ A * (L1 + L2)", "wrong": "Y ~ A * L2"}
propensity = {"right": "A ~ L1 + L2", "wrong": "A ~ L2"}


def slope(model):
    return model.fit().contrast({"A": 1}, {"A": 0}).iloc[0]


rows = {}
for y in outcome:
    for a in propensity:
        models = [
            csm.CSGFormula(outcome[y], data, me_cov=study.me_cov),
            csm.CSIPW("Y ~ A", data, propensity=propensity[a], me_cov=study.me_cov),
            csm.CSDR(outcome[y], data, propensity=propensity[a], me_cov=study.me_cov),
        ]
        rows.update({(y, a, type(model).__name__): slope(model) for model in models})

slopes = pd.DataFrame(rows).T.rename_axis(["outcome model", "propensity model", None])
slopes["estimate"].unstack(sort=False).round(3)

# %% [markdown]
# The g-formula misses 0.175 when the outcome model is wrong, and IPW when the propensity model is.
# `CSDR` misses only when both are.
#
# ## What it costs
#
# These are the standard errors when both models are right.

# %%
slopes.xs(("right", "right"))[["estimate", "std_err"]].round(4)

# %% [markdown]
# Uneven weights waste information, so the g-formula is the most precise. The gap widens as the
# confounders predict the exposure better.
#
# ## What it does not buy
#
# ### Protection from a wrong error variance
#
# The true error variance is 0.02. With both models right, too small a value leaves part of the
# bias, and too large a value overshoots.

# %%
by_variance = {
    variance: slope(
        csm.CSDR(outcome["right"], data, propensity=propensity["right"], me_cov={"A": variance})
    )
    for variance in [0, 0.01, 0.02, 0.03]
}
table = pd.DataFrame(by_variance).T.rename_axis("assumed error variance")
table[["estimate", "ci_lower", "ci_upper"]].round(3)

# %% [markdown]
# ### Protection from a wrong shape
#
# In the paper's first study the curve is a cubic. A right propensity model cannot bend a straight
# line. The g-formula with a cubic finds the curve.

# %%
cubic = csm.datasets.Study1()
curved = cubic.sample(20_000, rng=0)
doses = {"A": np.linspace(-0.5, 1.5)}
models = {
    "CSDR, linear in A": csm.CSDR("Y ~ A + L", curved, propensity="A ~ L", me_cov=cubic.me_cov),
    "CSGFormula, cubic": csm.CSGFormula("Y ~ poly(A, 3) + L", curved, me_cov=cubic.me_cov),
}

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, (title, model) in zip(axes, models.items(), strict=True):
    model.fit().dose_response(at=doses).plot(ax=ax)
    ax.plot(doses["A"], cubic.dose_response(doses), "--", color="#D55E00", label="Truth")
    ax.set_title(title, loc="left", fontsize="medium")
    ax.legend(frameon=False)

# %% [markdown]
# ### Protection under the logit link
#
# Double robustness holds for the identity link, and for the log link with Poisson's score and no
# exposure-by-covariate terms. `CSDR` fits other models too, but warns. For a binary outcome,
# `sm.families.Poisson()` keeps the property and gives risk ratios.


# %%
def print_warnings(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", csm.CSModelsWarning)
        model.fit()
    for warning in caught:
        print(warning.message)


logistic = csm.CSDR(
    "Y ~ A + L1 + L2",
    data.head(2000),
    propensity="A ~ L1 + L2",
    me_cov=study.me_cov,
    family=sm.families.Binomial(),
)
print_warnings(logistic)

# %% [markdown]
# ### Positivity
#
# When the confounders strongly predict the exposure, the weights become very uneven, even though
# both models are right.

# %%
tight = csm.datasets.Study2(near_positivity="linear")
narrow = tight.sample(2000, rng=0)
extreme = csm.CSDR("Y ~ A1 + A2 + L", narrow, propensity="A1 + A2 ~ L", me_cov=tight.me_cov)
print_warnings(extreme)

# %% [markdown]
# The g-formula has no weights, and still finds the two true slopes of 1. It does so by
# extrapolating its outcome model to doses that people with those confounders almost never have.

# %%
results = csm.CSGFormula("Y ~ A1 + A2 + L", narrow, me_cov=tight.me_cov).fit()
pd.DataFrame({"estimate": results.params, "std_err": results.bse}).loc[["A1", "A2"]].round(3)

# %% [markdown]
# ## Which to use
#
# [Which analysis to run](../choosing.md#the-estimator) turns all this into advice.
#
# Fit more than one. If they disagree by more than chance, at least one model is wrong. If they
# agree, they may still share a fault, as they did above when both models left out `L1`.
