# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A two-phase biomarker study
#
# Assays are costly, so vaccine trials measure immune markers in the people who became infected and
# in a sample of the rest. The paper analyses such a study, HVTN 505. It asks what the risk of HIV
# infection would be if every vaccine recipient had a given marker level, and how the answer changes
# with the assay's error. This tutorial follows the same steps.
#
# ## The data
#
# **Unless you supply the trial's data, this notebook runs on a simulated cohort, and its numbers
# say nothing about HIV.** Each table and figure names its source.
#
# The HIV Vaccine Trials Network and SCHARP publish the data on
# [Atlas](https://atlas.scharp.org/cpas/project/HVTN%20Public%20Data/HVTN%20505/begin.view), and the
# R package `vaccine` includes an extract as `hvtn505`. To use it, save the vaccine recipients
# (`trt` = 1) as a CSV file with these columns, and set the environment variable `HVTN505_CSV` to
# its full path.
#
# | Column | In `hvtn505` | Meaning |
# | --- | --- | --- |
# | `hiv` | `HIVwk28preunbl` | 1 if infection was diagnosed from week 28 on |
# | `sampled` | `casecontrol` | 1 if the markers were measured |
# | `age`, `bmi`, `bhvrisk` | `age`, `BMI`, `bhvrisk` | Age, body mass index, behavioural risk |
# | `IgG_V2`, `IgG_V3` | The same | Antibody markers, blank where not measured |
#
# The extract lacks the paper's two markers, and race and the T-cell scores among its confounders.
# So it can imitate the paper's Figure 4, but not reproduce it.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm

import csmodels as csm


def simulate(n, rng):
    """Draw a cohort in which both markers lower the risk, and about a fifth of each is error."""
    age, bmi, bhvrisk = rng.uniform(18, 50, n), rng.normal(26, 5, n), rng.uniform(0, 1, n)
    first = rng.normal(1.4 - 0.005 * age - 0.2 * bhvrisk, 0.5)
    second = rng.normal(2.4 - 0.01 * age - 0.2 * bhvrisk, 0.6)
    hiv = rng.random(n) < np.exp(-2 - 0.8 * first - 0.5 * second + 0.8 * bhvrisk)
    sampled = hiv | (rng.random(n) < 0.12)
    columns = {"hiv": hiv * 1, "sampled": sampled * 1, "age": age, "bmi": bmi, "bhvrisk": bhvrisk}
    columns["marker_1"] = np.where(sampled, rng.normal(first, 0.25), np.nan)
    columns["marker_2"] = np.where(sampled, rng.normal(second, 0.3), np.nan)
    return pd.DataFrame(columns)


if path := os.environ.get("HVTN505_CSV"):
    source, markers = "HVTN 505 vaccine recipients", ["IgG_V2", "IgG_V3"]
    cohort = pd.read_csv(path)
else:
    source, markers = "Simulated cohort, not trial data", ["marker_1", "marker_2"]
    cohort = simulate(1200, np.random.default_rng(0))

print(source)
pd.crosstab(cohort["hiv"], cohort["sampled"], margins=True)

# %% [markdown]
# Cases are far more common among the people with markers than in the cohort. Unweighted, they would
# inflate every risk.
#
# ## From the cohort to the figure
#
# - `two_phase_weights` gives each sampled person the inverse of the sampling fraction among cases
#   or among non-cases, and everyone else 0. So we pass the whole cohort, blanks and all.
# - The Poisson family gives a log-linear risk model, for which `CSDR` is doubly robust. The
#   standard errors do not assume a Poisson outcome.
# - The assay's error is unknown, so we fit with none. `sensitivity` then refits with error making
#   up 0, 1/8, 3/16 and 1/4 of the marker's variance, as in the paper.
# - There are few cases, so we use the jackknife.

# %%
weights = csm.two_phase_weights(cohort, sampled="sampled", strata="hiv")
shared = {"data": cohort, "family": sm.families.Poisson(), "weights": weights}
figure, rows = plt.subplots(2, 4, figsize=(10, 5.5), sharey="row", layout="constrained")
figure.suptitle(source)
fits = {}
for marker, axes in zip(markers, rows, strict=True):
    outcome = f"hiv ~ {marker} + age + bmi + bhvrisk"
    propensity = f"{marker} ~ age + bmi + bhvrisk"
    model = csm.CSDR.from_formula(outcome, propensity=propensity, me_cov={marker: 0}, **shared)
    fits[marker] = model.fit(cov_type="jackknife")
    doses = np.linspace(*cohort[marker].quantile([0.1, 0.9]))
    fits[marker].sensitivity(at={marker: doses}).plot(ax=axes)

# %% [markdown]
# For both markers the estimated risk falls as the level rises. From left to right, more assumed
# error makes the curve steeper and its pointwise 95% band wider.
#
# ## Risk ratios
#
# To put a number on each curve, compare the upper quartile of the measured marker with the lower.

# %%
ratios = {}
for marker, results in fits.items():
    low, high = cohort[marker].quantile([0.25, 0.75])
    table = results.sensitivity().contrast({marker: high}, {marker: low}, scale="ratio")
    ratios[marker] = table.set_index("error_fraction")[["estimate", "ci_lower", "ci_upper"]]
print(source)
pd.concat(ratios).round(2)

# %% [markdown]
# More error moves each ratio further below 1, but widens its interval too. A correction removes
# bias; it does not add evidence.
#
# ## Check the weights
#
# The inverse probability weights multiply the sampling weights, so check that their product leaves
# enough information.

# %%
checks = pd.DataFrame({marker: results.diagnostics().weights for marker, results in fits.items()})
print(source)
checks.loc[["min", "mean", "max", "effective sample size", "largest share"]].round(2)

# %% [markdown]
# The first three rows describe the inverse probability weights alone, which average about 1, as
# they should. The last two describe the product: no one holds more than about 1% of it.
#
# ## Reading the result
#
# - Each marker has its own model, so neither curve holds the other marker fixed. For their joint
#   effect, put both in one outcome formula, and on the left of one propensity formula.
# - The error is additive on the scale that you analyse. If an assay's error is proportional to the
#   level, analyse the logarithm.
# - The sampling fractions are taken as known. Use the strata in which phase two was really drawn:
#   like the paper, we used case status alone.
# - The curves are causal only if age, BMI and behaviour account for all the confounding.
