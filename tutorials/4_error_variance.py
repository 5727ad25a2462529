# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Finding the error variance
#
# A correction is only as good as the error variance that you give it. This tutorial takes that
# variance from each of its usual sources, and ends with what to do when you have none.
#
# The cohort is **simulated**. Each 10 mmHg of usual systolic blood pressure adds 5 g to the mass of
# the left ventricle, so the true slope is 0.5. Age raises both. A clinic reading is the usual
# pressure plus an error with a standard deviation of 10 mmHg.

# %%
import numpy as np
import pandas as pd

import csmodels as csm

rng = np.random.default_rng(0)
visits = ["visit1", "visit2", "visit3"]


def recruit(n):
    age = rng.uniform(40, 80, n)
    usual = rng.normal(95 + 0.6 * age, 14)
    mass = rng.normal(60 + 0.5 * usual + 0.4 * age, 10)
    readings = {visit: rng.normal(usual, 10) for visit in visits}
    return pd.DataFrame({"mass": mass, "age": age, "usual": usual, **readings})


cohort = recruit(3000)
cohort["sbp"] = cohort["visit1"]


def fit(me_cov, data=cohort):
    return csm.CSGFormula("mass ~ sbp + age", data, me_cov=me_cov).fit()


def slopes(fits):
    rows = {
        name: [results.model.me_cov.loc["sbp", "sbp"], results.params["sbp"], results.bse["sbp"]]
        for name, results in fits.items()
    }
    return pd.DataFrame(rows, index=["error variance", "slope", "standard error"]).T.round(3)


# %% [markdown]
# ## A published figure
#
# Suppose that we have only the first reading, and that other studies report its error as a standard
# deviation or as a reliability: the share of the measured variance that is true variance.

# %%
slopes(
    {
        "Error ignored": fit({"sbp": 0}),
        "SD of 10": fit(csm.ErrorCovariance.from_sd({"sbp": 10})),
        "Reliability of 0.71": fit(csm.ErrorCovariance.from_reliability({"sbp": 0.71})),
    }
)

# %% [markdown]
# Ignoring the error loses about a third of the slope. Correcting restores it, with a larger
# standard error.
#
# A reliability depends on how much people differ, so it carries over only to a similar population.
# The standard deviation often travels better. Here both are taken as known. If the paper gives an
# interval, pass `csm.Published(10, ci=(8, 12))` in place of the number.
#
# ## Replicates from a pilot
#
# Now let 30 other people attend three visits. The spread of each person's readings estimates the
# error variance.

# %%
pilot = recruit(30)
estimated = csm.ErrorCovariance.from_replicates(pilot, {"sbp": visits})
as_known = csm.ErrorCovariance.from_replicates(pilot, {"sbp": visits}, propagate=False)
slopes({"Pilot": fit(estimated), "Pilot, taken as known": fit(as_known)})

# %% [markdown]
# The slopes are equal, but the first standard error is twice as large: it includes the uncertainty
# of the pilot's estimate. That is the default, and the one to report. A large cohort cannot make up
# for a small pilot.
#
# The replicates must repeat all of the error. Readings a minute apart miss the variation from day
# to day, and would correct too little.
#
# ## Replicates in the study
#
# Suppose instead that about half of the cohort came back for a second visit, and some of those for
# a third. Pass the cohort itself, with NaN for the readings that were not taken. You can analyse
# the first reading, or each person's mean.

# %%
n_visits = rng.choice([1, 2, 3], len(cohort), p=[0.5, 0.3, 0.2])
repeated = cohort.assign(
    visit2=cohort["visit2"].where(n_visits >= 2), visit3=cohort["visit3"].where(n_visits == 3)
)
error = csm.ErrorCovariance.from_replicates(repeated, {"sbp": visits})

averaged = repeated.assign(sbp=repeated[visits].mean(axis=1))
of_means = fit(error, averaged)
slopes({"First reading": fit(error, repeated), "Mean of readings": of_means})

# %% [markdown]
# The mean has less error, and gives a slightly smaller standard error. csmodels saw that `sbp` is
# the mean of the replicate columns, and divided each person's error variance by their number of
# readings; the table shows the average. Check the summary's line on the error covariance to see
# what it did.

# %%
of_means.summary()

# %% [markdown]
# ## A validation sample
#
# If a reference method gives the true value for some people, their errors can be seen directly.
# Here 200 members of the cohort have it.

# %%
validated = cohort.sample(200, random_state=0)
error = csm.ErrorCovariance.from_validation(validated, {"sbp": ("sbp", "usual")})
slopes({"Validation": fit(error)})

# %% [markdown]
# The true values serve only to estimate the error variance: the model still uses `sbp` for
# everyone, unless you pass `use_true=True`. If the reference method has an error of its own, the
# variance comes out too large.
#
# ## No information: a sensitivity analysis
#
# Fit without error, then refit over a plausible range. Each level is the fraction of the measured
# variance that is error, which is one minus the reliability.

# %%
higher, lower = {"sbp": 140}, {"sbp": 130}
sensitivity = fit({"sbp": 0}).sensitivity(error_fraction=[0, 0.1, 0.2, 0.3, 0.4, 0.5])
sensitivity.contrast(higher, lower).drop(columns="pvalue").round(2)

# %%
figure = sensitivity.plot_contrast(higher, lower)

# %% [markdown]
# The true effect of 10 mmHg is 5 g, and the true error variance is 100. Without that knowledge we
# could say that the effect is positive at every level, but that its size varies more than twofold
# over this range. No single interval shows that uncertainty, so report the whole range.
#
# The data do set a ceiling. The error cannot exceed the variance that age leaves unexplained.

# %%
try:
    fit({"sbp": 400})
except csm.CSModelsError as refusal:
    print(refusal)
