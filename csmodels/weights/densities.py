"""From propensity formulas to the densities whose ratio is the stabilised weight."""

from csmodels.errors import CSModelsError, listing
from csmodels.formula.design import Design, build_design
from csmodels.parts.weight import DensityModel, Setting, WeightModel, WeightSource
from csmodels.weights.discrete import DiscreteModel
from csmodels.weights.normal import NormalModel

MAX_EXPOSURE_LEVELS = 20


class Densities(WeightSource):
    def _bind(self, setting: Setting) -> tuple[WeightModel, ...]:
        def model(role: str, names: tuple[str, ...], design: Design) -> DensityModel:
            if names[0] not in setting.levels:
                return NormalModel(role, names, design)
            return DiscreteModel(role, names, design, exposure_levels(setting, names[0]))

        if setting.numerator is None:
            return ()
        models = []
        for formula in setting.formulas:
            names = tuple(formula.left_variables)
            discrete = [name for name in names if name in setting.levels]
            if len(names) > 1 and discrete:
                raise CSModelsError(
                    f"{formula.text!r} models its exposures as jointly normal, but "
                    f"{listing(discrete)} is binary or categorical. Give a list of formulas, one "
                    "for each such exposure."
                )
            models.append(model("propensity", names, build_design(formula, setting.builder)))
        modelled = [name for density in models for name in density.responses]
        groups = [tuple(name for name in modelled if name not in setting.levels)]
        groups += [(name,) for name in modelled if name in setting.levels]
        numerator = build_design(setting.numerator, setting.builder)
        return (*models, *(model("numerator", names, numerator) for names in groups if names))


def exposure_levels(setting: Setting, name: str) -> tuple[str, ...]:
    levels = setting.levels[name]
    if len(levels) > MAX_EXPOSURE_LEVELS:
        raise CSModelsError(
            f"The exposure {name!r} has {len(levels):,} levels, and the limit for a propensity "
            f"model is {MAX_EXPOSURE_LEVELS}. Merge levels, or use it as a number."
        )
    return tuple(map(str, levels))
