"""Recognising, in the study's data, the people and the readings behind an estimated error."""

from __future__ import annotations

import numpy as np

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing, warn
from csmodels.estimation.readings import Readings, read_values
from csmodels.estimation.sample import Sample
from csmodels.formula.atoms import AtomTable

# Distances between a variable and a reading, in error standard deviations. A rounded copy is
# within the first. One reading is at least √½ from the mean of several, so well past the second.
SAME, SUSPICIOUSLY_NEAR = 0.1, 0.5


def pattern_of_means(readings: Readings, table: AtomTable, sample: Sample, people: Array) -> Array:
    """Means of nⱼ and nₖ readings, of which nⱼₖ share an occasion, covary by σⱼₖ nⱼₖ / (nⱼ nₖ)."""
    if _has_columns(readings, sample):
        values = read_values(sample.frame, readings.columns)
    else:
        values = np.full((*readings.values.shape[:2], len(sample.frame) + 1), np.nan)
        values[:, :, people] = readings.values
    values, used = values[:, :, sample.positions], []
    sds = np.sqrt(np.diag(readings.covariance()))
    for (name, columns), own, sd in zip(readings.columns.items(), values, sds, strict=True):
        present = ~np.isnan(own)
        # Rows with one reading cannot tell a mean from a single reading.
        analysed = np.where(present.sum(axis=0) > 1, table.columns[name].values, np.nan)
        *singles, from_mean = (_distance(one, analysed) for one in (*own, _means(own)))
        if from_mean <= SAME * sd and from_mean < min(singles):
            present[0] |= ~present.any(axis=0)
        else:
            present[:] = (np.arange(len(own)) == np.argmin(singles))[:, None]
            if from_mean < SUSPICIOUSLY_NEAR * sd and min(singles) > SAME * sd:
                warn(
                    f"{name!r} looks like an average of readings, but is not the mean of "
                    f"{listing(columns)}, so it is given the error of a single reading. If it is "
                    "an average, say of how many with ErrorCovariance.for_mean."
                )
        used.append(present * 1.0)
    counts = np.sum(used, axis=1)
    return np.asarray(np.einsum("jrn,krn->jkn", used, used) / (counts[:, None] * counts))


def positions_in_study(readings: Readings, source: str, table: AtomTable, sample: Sample) -> Array:
    """Return where each person with readings is in the study's data, or −1."""
    index, nobody = sample.frame.index, np.full(len(readings.index), -1)
    if source == "pilot":
        return nobody
    if readings.index.equals(index):
        positions = np.arange(len(index))
    elif index.is_unique and readings.index.is_unique and index.nlevels == readings.index.nlevels:
        positions = np.asarray(index.get_indexer(readings.index))
    else:
        positions = nobody
    found = positions >= 0
    if source == "study" and not found.any():
        raise CSModelsError(
            "source='study' matches readings to the study's rows by index, but the two indexes do "
            "not match. Give each person the same unique label in both."
        )
    if source == "study" or not found.any():
        return positions
    own = readings.values[:, :, found]
    if _has_columns(readings, sample):
        theirs = read_values(sample.frame, readings.columns)[:, :, positions[found]]
        return positions if np.array_equal(own, theirs, equal_nan=True) else nobody
    sds = np.sqrt(np.diag(readings.covariance()))
    for name, values, sd in zip(readings.columns, own, sds, strict=True):
        analysed = np.full(len(index), np.nan)
        analysed[sample.positions] = table.columns[name].values
        candidates = (*values, _means(values))
        if min(_distance(one, analysed[positions[found]]) for one in candidates) > SAME * sd:
            return nobody
    return positions


def _means(readings: Array) -> Array:
    counts = (~np.isnan(readings)).sum(axis=0)
    return np.asarray(np.nansum(readings, axis=0) / np.where(counts > 0, counts, np.nan))


def _distance(readings: Array, analysed: Array) -> float:
    """The root mean square difference where both exist; infinite if they never do."""
    differences = readings - analysed
    seen = differences[~np.isnan(differences)]
    return float(np.sqrt(np.mean(seen**2))) if len(seen) else np.inf


def _has_columns(readings: Readings, sample: Sample) -> bool:
    names = (name for columns in readings.columns.values() for name in columns)
    return all(name in sample.frame.columns for name in names)
