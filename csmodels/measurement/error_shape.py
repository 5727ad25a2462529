"""How far an error that is not normal, or not even, would move the estimate.

If its cumulant of order k exceeds the assumed one by κ, the corrected equations are off by about
κ / k! times their k-th derivative in the mismeasured variable. One Newton step gives the rest.
"""

from collections.abc import Iterator, Sequence
from math import factorial

import numpy as np

from csmodels.checks.confounding import moves
from csmodels.core.arrays import Array, take
from csmodels.core.covariance import Linearisation
from csmodels.errors import Finding
from csmodels.fitting.solve import Solution
from csmodels.measurement.readings.dependence import Departure
from csmodels.parts.outcome import OUTCOME

# In standard deviations of the variable.
_STEP = 0.1
# Central differences at −2, −1, 0, 1 and 2 steps.
_STENCILS = {2: (0, 1, -2, 1, 0), 3: (-0.5, 1, 0, -1, 0.5), 4: (1, -4, 6, -4, 1)}


def harmful(departures: Sequence[Departure], solution: Solution, se: Array) -> Iterator[Finding]:
    """Warn of each variable whose departures would move an exposure's coefficient materially."""
    if not departures:
        return
    problem = solution.problem
    cohort = solution.cohort
    reported = set[str]()
    inverse = Linearisation(solution, cohort.row_units).inverse[solution.slices[OUTCOME]]
    for departure in sorted(departures, key=lambda departure: departure.order):
        name = departure.variable
        order = departure.order
        total = np.zeros(solution.size)
        amounts = (
            cohort.spread(departure.amounts) / (_STEP * cohort.table.scales([name])[0]) ** order
        )
        for steps, share in enumerate(_STENCILS[order], start=-2):
            moved = solution.on(cohort.shifted(steps * _STEP, name))
            if share:
                for rows in cohort.blocks(moved.width):
                    scores = moved.scores(moved.evaluate(rows, "scores"), rows)
                    total += share * (scores * take(amounts, rows)).sum(axis=1)
        change = inverse @ total / factorial(order)
        if name not in reported and moves(problem, solution.function.coefficients, change, se / 2):
            reported.add(name)
            yield Finding(
                "error-shape",
                f"{departure.finding}, enough to bias this estimate.",
                departure.remedy,
            )
