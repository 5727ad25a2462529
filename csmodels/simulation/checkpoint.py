"""Finished replicates on disk, as lines of JSON that survive an interruption at any byte."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import csmodels
from csmodels.errors import CSModelsError
from csmodels.simulation.estimates import Estimate, Fit
from csmodels.simulation.replicate import Design, Key

FORMAT = "csmodels simulation checkpoint 1"


class Checkpoint:
    """A header that names the study, then one line for each replicate."""

    def __init__(self, path: str | os.PathLike[str], design: Design) -> None:
        self.path = Path(path)
        self.header = {
            "format": FORMAT,
            "version of csmodels": csmodels.__version__,
            "seed": design.seed,
            "list of scenarios": list(design.scenarios),
            "list of analyses": list(design.analyses),
        }

    def load(self) -> dict[Key, list[Fit]]:
        """Return the saved replicates, and leave the file ready for more."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a+b") as file:
                file.seek(0)
                content = file.read()
                header = json.dumps(self.header).encode() + b"\n"
                if header.startswith(content):
                    file.write(header[len(content) :])
                    return {}
                *lines, unfinished = content.split(b"\n")
                saved = self._parse(lines)
                file.truncate(len(content) - len(unfinished))
                return saved
        except OSError as error:
            raise CSModelsError(
                f"The checkpoint {self.path} cannot be opened ({error.strerror}). "
                "Give the path of a file that you can write."
            ) from None

    def _parse(self, lines: list[bytes]) -> dict[Key, list[Fit]]:
        try:
            header = json.loads(lines[0])
            differing = [name for name, value in self.header.items() if header[name] != value]
            saved = {}
            for line in [] if differing else lines[1:]:
                scenario, replicate, fits = json.loads(line)
                saved[scenario, replicate] = [
                    Fit([Estimate(*row) for row in rows], error, warning)
                    for rows, error, warning in fits
                ]
        except (ValueError, TypeError, LookupError):
            raise self._refusal("is damaged, or is not a checkpoint") from None
        if differing:
            raise self._refusal(f"comes from a run with a different {differing[0]}")
        return saved

    def append(self, replicates: Mapping[Key, list[Fit]]) -> None:
        with self.path.open("ab") as file:
            for key, fits in replicates.items():
                file.write(json.dumps([*key, fits]).encode() + b"\n")

    def require_same(self, saved: list[Fit], repeated: list[Fit]) -> None:
        """Compare results, not code: they also reflect globals, closures and library versions."""
        if not all(map(_same, saved, repeated)):
            raise self._refusal(
                "holds results that this study does not reproduce: the data or an analysis has "
                "changed, or draws random numbers from somewhere other than its rng argument"
            )

    def _refusal(self, cause: str) -> CSModelsError:
        return CSModelsError(
            f"The checkpoint {self.path} {cause}. Delete it to start again, or give another path."
        )


def _same(first: Fit, second: Fit) -> bool:
    labels = [[row[:2] for row in fit.estimates] for fit in (first, second)]
    values = [[row[2:6] for row in fit.estimates] for fit in (first, second)]
    # Another machine may round differently.
    return labels[0] == labels[1] and np.allclose(
        np.array(values[0]), np.array(values[1]), rtol=1e-7, atol=0, equal_nan=True
    )
