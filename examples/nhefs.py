"""How does cutting down on cigarettes change weight? NHEFS, 1971 to 1982.

The data are from the US National Center for Health Statistics, as prepared for Hernán and Robins'
*Causal Inference: What If*. The error variance is an assumption, made for illustration.
"""

from causaldata import nhefs_complete

import csmodels as csm

data = nhefs_complete.load_pandas().data.rename(
    columns={"wt82_71": "weight_gain", "smkintensity82_71": "change"}
)
confounders = (
    "sex + race + age + I(age^2) + education + smokeintensity + smokeyrs + exercise + active + wt71"
)
model = csm.CSDR.from_formula(
    f"weight_gain ~ change + {confounders}",
    data,
    propensity=f"change ~ {confounders}",
    me_cov=csm.ErrorCovariance.from_sd({"change": 3}),
    subset=data["smokeintensity"] <= 25,
)
results = model.fit(cov_type="jackknife")
print(results.summary())

print("\nMean weight gain (kg) if everyone changed their cigarettes a day by this much:")
curve = results.dose_response(at={"change": [-15, -10, -5, 0, 5, 10]})
print(curve.summary_frame().round(3).to_string(index=False))
