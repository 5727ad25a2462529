"""From a statsmodels family to the score that is corrected."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.core.links import LINKS, Link
from csmodels.errors import CSModelsError, NoSolutionError

# Families that are absent here have a variance function that would give the score a pole.
_LOG_SCORES = {
    "Gaussian": "gaussian-log",
    "Poisson": "poisson",
    "Binomial": "poisson",
    "NegativeBinomial": "poisson",
    "Gamma": "gamma",
}
_FAMILIES = (*_LOG_SCORES, "InverseGaussian", "Tweedie")


@dataclass(frozen=True)
class Family:
    """A statsmodels family and link, by name, with the score that is corrected for them.

    `score` is a key of `SCORES`, or "auto" for the choice between the two logistic scores.
    """

    name: str
    link_name: str
    score: str

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def has_working_score(self) -> bool:
        """Whether the score is another family's, with the same mean model."""
        if self.name == "Gaussian" or self.link_name == "logit":
            return False
        return self.score != self.name.lower()

    def check_outcome(self, name: str, values: Array) -> None:
        low = values.min()
        high = values.max()
        if self.name == "Binomial":
            allowed = "between 0 and 1"
            outside = low < 0 or high > 1
        elif self.name in ("Gamma", "InverseGaussian"):
            allowed = "positive"
            outside = low <= 0
        else:
            allowed = "0 or more"
            outside = self.name != "Gaussian" and low < 0
        if outside:
            raise CSModelsError(
                f"The outcome {name!r} runs from {low:g} to {high:g}, outside the range of the "
                f"{self.name} family, where it must be {allowed}. Recode it, or change the family."
            )
        if low == high:
            cause = "has no events" if low == 0 else "is constant"
            raise NoSolutionError(
                f"The outcome {name!r} {cause}: it is {low:g} in every analysed row, so there is "
                "nothing to model. Check its coding, and subset."
            )
        if not 1e-140 < max(high, -low) < 1e140:
            raise CSModelsError(
                f"The outcome {name!r} is too large or too small for its variance to be a "
                "floating-point number. Rescale it."
            )

    def start(self, name: str, mean: float) -> float:
        """Return the linear predictor of a model with only an intercept."""
        if not self.link.covers(np.array(mean)):
            raise NoSolutionError(
                f"The outcome {name!r} has mean {mean:g}, outside the range of the "
                f"{self.link_name} link. Check that it has events, or use another link."
            )
        return float(self.link.transform(np.array(mean)))


def read_family(family: Any, score: Any) -> Family:
    name = "Gaussian" if family is None else type(family).__name__
    if name not in _FAMILIES:
        example = "Binomial" if "binomial" in str(family).lower() else "Poisson"
        raise CSModelsError(
            f"family must be a statsmodels family object, such as sm.families.{example}() with its "
            f"parentheses, not {family!r}."
        )
    # By exact name, because statsmodels derives CLogLog, LogLog and others from Logit.
    link = "identity" if family is None else type(family.link).__name__.lower()
    arguments.choice("score", score, ("auto", "likelihood", "exact"))
    if (name, link) == ("Binomial", "logit"):
        return Family(name, link, score)
    if score != "auto":
        raise CSModelsError(
            f"score={score!r} applies only to the Binomial family with the logit link. Leave it "
            "out."
        )
    if link in ("identity", "probit") or (name, link) == ("Gaussian", "logit"):
        return Family(name, link, f"gaussian-{link}")
    if link == "log" and name in _LOG_SCORES:
        return Family(name, link, _LOG_SCORES[name])
    if name in _LOG_SCORES:
        usual = name
    elif name == "InverseGaussian":
        usual = "Gamma"
    else:
        usual = "Poisson"
    links = (
        "Logit, Probit, Log or Identity" if name in ("Binomial", "Gaussian") else "Log or Identity"
    )
    raise CSModelsError(
        f"The {name} family with the {type(family.link).__name__} link is not supported. Use the "
        f"{usual} family with the {links} link, as in "
        f"sm.families.{usual}(sm.families.links.Log())."
    )
