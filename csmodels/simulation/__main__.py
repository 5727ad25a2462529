"""Rerun the paper's simulations: ``python -m csmodels.simulation --help``."""

from csmodels.simulation.paper.command import main

if __name__ == "__main__":
    raise SystemExit(main())
