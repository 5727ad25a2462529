# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A time to an event
#
# How much does higher blood pressure raise the risk of dying within ten years? One visit's reading
# strays from a person's usual pressure, so an ordinary Cox model understates the effect.
#
# The data are from NHEFS, a follow-up study by the US National Center for Health Statistics, as
# prepared for Hernán and Robins' *Causal Inference: What If*. They come with the `causaldata`
# package. These smokers had their systolic pressure measured in 1982, and were followed to the end
# of 1992.

# %%
import matplotlib.pyplot as plt
import numpy as np
from causaldata import nhefs

import csmodels as csm

data = nhefs.load_pandas().data
years_to_death = data["yrdth"] - 83 + (data["modth"] - 0.5) / 12
data["years"] = years_to_death.where(data["death"] == 1, 10)
data["bmi"] = data["wt71"] / (data["ht"] / 100) ** 2

# %% [markdown]
# ## Fit the model
#
# The data hold one value for each person, so they cannot say how large the error is. **We assume a
# reliability of 0.7, for illustration only**: that is, 30% of the variance of `sbp` is error.

# %%
confounders = "age + sex + race + education + smokeintensity + exercise + bmi"
error = csm.ErrorCovariance.from_reliability({"sbp": 0.7})
model = csm.CSGFormula(f"Surv(years, death) ~ I(sbp / 10) + {confounders}", data, me_cov=error)
results = model.fit()
results.summary(eform=True)

# %% [markdown]
# The row for `I(sbp / 10)` is the hazard ratio for 10 mmHg of usual pressure. Here it is beside the
# one that ignores the error.

# %%
comparison = results.compare(at={"sbp": np.arange(100, 181, 2)}, time=10, rng=0, progress=False)
ratios = comparison.summary_frame(eform=True)
ratios[ratios["term"] == "I(sbp / 10)"].round(3)

# %% [markdown]
# Correcting raises it from 1.10 to 1.14. Regression calibration gives 1.17; it is an approximation,
# which takes the usual pressure to be normal.
#
# ## From hazards to risks
#
# A hazard ratio compares people with the same covariates. For the population, ask what share would
# have died by each time if everyone had the same usual pressure.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
comparison.plot(left)
figure = results.dose_response({"sbp": [120, 160]}, time=np.linspace(0.25, 10, 40)).plot(right)
label = right.set_xlabel("Years since 1982")

# %%
high, normal = {"sbp": 160}, {"sbp": 120}
results.contrast(high, normal, scale="ratio", time=10, e_value=True).round(2)

# %% [markdown]
# The ten-year risk would be about 1.5 times as high at 160 as at 120. By the E-value, an unmeasured
# confounder would need a risk ratio of 2.3 with both pressure and death to explain that away, and
# of 1.6 to bring the interval to 1.
#
# ## How much does the assumed error matter?

# %%
sensitivity = results.sensitivity(reliability=[1, 0.9, 0.8, 0.7, 0.6], time=10)
figure = sensitivity.plot_contrast(high, normal, scale="ratio")

# %% [markdown]
# The lower the reliability, the larger the effect. The interval excludes 1 at every level.
#
# ## Check the model

# %%
diagnostics = results.diagnostics()
figure = diagnostics.plot(which=["hazards", "fit"])
diagnostics.proportional_hazards.round(3)

# %% [markdown]
# The hazard ratio for pressure may drift upwards over time, but the evidence is weak (p = 0.07),
# and the test of all terms together finds nothing.
#
# No plot checks the rest. Illness can change both pressure and survival, the confounders date from
# 1971, and we took them as exact.
