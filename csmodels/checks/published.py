"""Whether the fit has a solution over the whole interval of each published value."""

from collections.abc import Iterator

from csmodels.checks.context import SolvedContext
from csmodels.errors import CSModelsError, Finding
from csmodels.fitting.fit import Options, correct


def unsolvable_ends(context: SolvedContext) -> Iterator[Finding]:
    if not context.correction.solves_corrected_equations:
        return
    problem = context.spec.problem
    options = Options(context.correction, start=context.solution.function.coefficients)
    for use in problem.published:
        for end in use.interval:
            try:
                correct(problem.at(use, end), options)
            except CSModelsError:
                yield Finding(
                    "published-no-solution",
                    f"The interval of the published {use.label} reaches {end:.3g}, where this fit "
                    "has no solution. Estimates move ever faster on the way there, so a symmetric "
                    "interval misleads.",
                    "Report sensitivity() too, which refits across that interval.",
                )
                break
