# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Weights and dropouts
#
# How does cutting down on cigarettes change body weight? Two things stand between the data and an
# answer. People who cut down differ from those who do not, and nobody reports their smoking
# exactly. This tutorial adjusts for the first and corrects for the second.
#
# The data are from NHEFS, a follow-up study by the US National Center for Health Statistics, as
# prepared for Hernán and Robins' *Causal Inference: What If*. They come with the `causaldata`
# package.

# %%
import matplotlib.pyplot as plt
from causaldata import nhefs

import csmodels as csm

cohort = nhefs.load_pandas().data
cohort = cohort.rename(columns={"wt82_71": "weight_gain", "smkintensity82_71": "change"})
cohort = cohort[cohort["smokeintensity"] <= 25]
data = cohort.dropna(subset="weight_gain")
data[["weight_gain", "change", "smokeintensity", "age"]].describe().round(1)

# %% [markdown]
# We keep the 1,162 people who smoked at most 25 cigarettes a day in 1971, and were weighed again
# in 1982. The outcome,
# `weight_gain`, is in kilograms from 1971 to 1982. The exposure, `change`, is the change in
# cigarettes a day over the same years.
#
# ## Fit a model
#
# `CSDR`, the *doubly robust* estimator, weights people so that the exposure is unrelated to the
# confounders, and also adjusts for them. For a straight line, either step removes the
# confounding if its model is right. It needs three things:
#
# - a formula for the outcome, given the exposure and the confounders;
# - `propensity`, a formula for the exposure, given the confounders;
# - `me_cov`, the size of the measurement error.
#
# These data cannot tell us the last. **We assume an error standard deviation of 3 cigarettes a day,
# for illustration only.**

# %%
confounders = (
    "sex + race + age + I(age^2) + education + smokeintensity + smokeyrs + exercise + active + wt71"
)
model = csm.CSDR.from_formula(
    f"weight_gain ~ change + {confounders}",
    data,
    propensity=f"change ~ {confounders}",
    me_cov=csm.ErrorCovariance.from_sd({"change": 3}),
)
results = model.fit(cov_type="jackknife")
results.summary()

# %% [markdown]
# Read the last table first. Our assumption implies a reliability of 0.92: error makes up 8% of the
# variance of `change`. An implausible figure there often means a mistake in units.
#
# Each extra cigarette a day lowers the weight gain by about 0.10 kg. That coefficient has only 7.5
# degrees of freedom, because a few influential people decide much of it. The jackknife's t interval
# allows for this; the default sandwich interval does not.
#
# ## The dose-response curve
#
# The curve is the mean weight gain if *everyone* changed their smoking by the same true amount.

# %%
results.dose_response(at={"change": [-15, -10, -5, 0, 5, 10]}).summary_frame().round(2)

# %%
doses = {"change": range(-15, 11)}
figure = results.dose_response(at=doses).plot()

# %% [markdown]
# It is straight because the formula is linear in `change`. To compare two doses, ask for a
# contrast. Whether their two intervals overlap is not a test, as the estimates are correlated.

# %%
fewer, same = {"change": -10}, {"change": 0}
results.contrast(fewer, same).round(3)

# %% [markdown]
# Ten fewer cigarettes a day add about 1.0 kg, with a 95% interval from barely above 0 to 2.1 kg.
#
# ## How much does the assumed error matter?
#
# `sensitivity` refits the model with error that makes up other fractions of the exposure's
# variance. The fraction 0 is the usual, uncorrected analysis.

# %%
sensitivity = results.sensitivity(error_fraction=[0, 0.05, 0.1, 0.15, 0.2, 0.25])
sensitivity.summary(fewer, same)

# %%
figure = sensitivity.plot_contrast(fewer, same)

# %% [markdown]
# The estimate grows from 0.95 kg to 1.22 kg, and its uncertainty grows faster. The interval reaches
# 0 when error is 8.5% of the variance, just past our assumption. The size of the effect is fairly
# stable, but its statistical significance is not.
#
# ## Check the models

# %%
figure, axes = plt.subplots(2, 2, figsize=(8, 6.5), layout="constrained")
figure = results.diagnostics().plot(ax=axes, which=["weights", "balance", "qq", "fit"])

# %% [markdown]
# The weights centre on 1, and the largest is 11. Weighting brings every correlation between the
# exposure and a covariate below 0.1 in size, but not every one for its square. The QQ plot shows
# that the exposure is not normal given the covariates, though the propensity model assumes so. So
# the estimate leans on the outcome model, as the summary's note says. For such exposures, see
# [balancing weights](7_skewed_exposure.ipynb).
#
# ## People who dropped out
#
# So far we left out those who were not weighed in 1982. That biases the result if they differ from
# the rest. `dropout` models who stayed, and weights them to stand in for those who did not.

# %%
weighted = csm.CSDR(
    f"weight_gain ~ change + {confounders}",
    cohort,
    propensity=f"change ~ {confounders}",
    dropout="~ change + sex + race + age + smokeintensity + smokeyrs + wt71",
    me_cov=csm.ErrorCovariance.from_sd({"change": 3}),
).fit(cov_type="jackknife")
print(f"{cohort['weight_gain'].isna().sum()} of {len(cohort):,} people dropped out")
weighted.contrast(fewer, same).round(3)

# %% [markdown]
# Few were lost, and the estimate moves by little against its standard error. The weights assume
# that dropping out is unrelated to weight gain among people who are alike in the listed terms.
#
# ## What remains in doubt
#
# No plot checks the remaining assumptions, and here they deserve doubt:
#
# - Illness after 1971 could change both smoking and weight, and we have not adjusted for it.
# - Someone who smoked five a day cannot cut down by ten. For them the curve is an extrapolation.
# - We took `smokeintensity` as exact, though it is one of the two reports that make up `change`.
#
# The next tutorial shows what each estimator needs to be right.
