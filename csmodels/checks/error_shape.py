"""How far an error that is not normal, or not even, would move the estimate.

If its cumulant of order k exceeds the assumed one by κ, the corrected equations are off by about
κ / k! times their k-th derivative in the mismeasured variable. One Newton step gives the rest.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import factorial

import numpy as np

from csmodels.checks.coverage import moves
from csmodels.core.arrays import Array, row_blocks, take
from csmodels.core.covariance import Linearisation
from csmodels.core.stack import Stack
from csmodels.core.units import Units
from csmodels.estimation.dependence import Departure
from csmodels.estimation.outcome import OUTCOME
from csmodels.estimation.solve import Solution

# In standard deviations of the variable.
_STEP = 0.1
# Central differences at −2, −1, 0, 1 and 2 steps.
_STENCILS = {2: (0, 1, -2, 1, 0), 3: (-0.5, 1, 0, -1, 0.5), 4: (1, -4, 6, -4, 1)}


def harmful(departures: Sequence[Departure], solution: Solution, se: Array) -> Iterator[str]:
    problem, told = solution.outcome.problem.with_error_known(), set[str]()
    if not departures:
        return
    stack = Stack(solution.on(problem).parts, problem.n_rows)
    inverse = Linearisation(stack, Units(problem.n_rows)).inverse[stack.slices[OUTCOME]]
    for departure in sorted(departures, key=lambda found: found.order):
        name, order, total = departure.variable, departure.order, np.zeros(stack.size)
        amounts = departure.amounts / (_STEP * problem.scales((name,))[0]) ** order
        for steps, share in enumerate(_STENCILS[order], start=-2):
            moved = Stack(solution.on(problem.shifted(name, steps * _STEP)).parts, problem.n_rows)
            for rows in row_blocks(problem.n_rows, moved.width) if share else ():
                scores = moved.scores(moved.evaluate(rows, "scores"), rows)
                total += share * (scores * take(amounts, rows)).sum(axis=1)
        change = inverse @ total / factorial(order)
        if name not in told and moves(problem, solution.outcome.coefficients, change, se / 2):
            told.add(name)
            yield f"{departure.finding}, enough to bias this estimate. {departure.remedy}"
