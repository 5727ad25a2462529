# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A skewed exposure and a curve of unknown shape
#
# How does body mass index bear on blood pressure eleven years later? BMI is skewed, so normal
# weights do not suit it, and nothing says that its effect is a straight line.
#
# The data are from NHEFS, a follow-up study by the US National Center for Health Statistics, as
# prepared for Hernán and Robins' *Causal Inference: What If*. They come with the `causaldata`
# package. BMI is from 1971, and systolic pressure from 1982.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
from causaldata import nhefs

import csmodels as csm

data = nhefs.load_pandas().data
data["bmi"] = data["wt71"] / (data["ht"] / 100) ** 2
data[["bmi", "sbp"]].agg(["count", "mean", "std", "min", "max", "skew"]).round(1)

# %% [markdown]
# One weighing strays from a person's usual BMI, by an amount that these data cannot tell us. **We
# assume an error standard deviation of 1 kg/m², for illustration only.**
#
# ## Normal weights fail

# %%
confounders = "age + I(age^2) + sex + race + education + smokeintensity + exercise + active"
error = csm.ErrorCovariance.from_sd({"bmi": 1})
with warnings.catch_warnings(record=True) as caught:
    normal = csm.CSIPW("sbp ~ bmi", data, propensity=f"bmi ~ {confounders}", me_cov=error).fit()
for warning in caught:
    print(warning.message)

# %% [markdown]
# ## Balance instead
#
# `Balance` assumes no distribution. A curve that may bend needs `degree=2`, which balances the
# square of BMI too. `smooth` is a spline that can be corrected for the error.

# %%
weights = csm.Balance(f"bmi ~ {confounders}", degree=2)
results = csm.CSIPW("sbp ~ smooth(bmi, df=3)", data, propensity=weights, me_cov=error).fit()

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for row, fit, name in zip(axes, [normal, results], ["normal", "Balance"], strict=True):
    fit.diagnostics().plot(row, which=["weights", "balance"])
    row[1].set_title(f"Correlations, with {name} weights", fontsize="medium")

# %% [markdown]
# BMI is more spread out in women, and normal weights leave its square correlated with sex, past the
# dashed line at 0.1. Balancing brings every correlation to 0, for about a tenth of the effective
# sample size.
#
# ## The curve
#
# The g-formula needs an outcome model in place of weights, so it makes a useful second opinion.

# %%
outcome_model = csm.CSGFormula(f"sbp ~ smooth(bmi, df=3) + {confounders}", data, me_cov=error).fit()
doses = {"bmi": np.linspace(18, 38, 41)}

figure, ax = plt.subplots(figsize=(6.5, 4.2), layout="constrained")
for name, fit in {"Balancing weights": results, "g-formula": outcome_model}.items():
    fit.dose_response(doses, reference={"bmi": 22}).plot(ax, label=name)
results.nonlinearity_test().table.round(4)

# %% [markdown]
# Both curves suggest higher pressure at a higher BMI, but the bands are wide, and widest where the
# histogram shows few people. The weighted fit gives no evidence that the curve bends (p = 0.61),
# and on its own cannot rule out no effect at all (p = 0.15).
#
# ## A smaller question
#
# Few people could have any BMI on that axis. What if each person's were 2 kg/m² lower than it is?

# %%
outcome_model.shift({"bmi": -2}).round(2)

# %% [markdown]
# Mean pressure would be about half a mmHg lower, with an interval that includes 0. Read even that
# with care. BMI can be lowered in many ways, which need not have the same effect, and diet is a
# confounder that we lack. We also left out those with no pressure recorded in 1982.
