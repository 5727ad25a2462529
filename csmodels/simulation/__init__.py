"""Simulation studies: a runner for any design, and the paper's own studies.

``python -m csmodels.simulation`` reruns the paper's simulations.
"""

from csmodels.simulation.results import SimulationResults
from csmodels.simulation.runner import run

__all__ = ["SimulationResults", "run"]
