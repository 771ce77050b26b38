"""How far a campaign is, and what its solver had to do."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ensemble._util.words import counted, first_few
from ensemble.campaign.inspection import stores_in
from ensemble.core.blocks import Array
from ensemble.experiment.audit import audit_in_words
from ensemble.store.files import Folder
from ensemble.store.format.manifest import Manifest
from ensemble.store.lock import holder_of
from ensemble.store.results import METHOD_CODES, Results, Survey


@dataclass(frozen=True)
class Status:
    """`print` it to read it."""

    tiles: int
    done: int
    failures: tuple[str, ...]  # of the last run, with their causes
    running: bool
    report: str

    def __str__(self) -> str:
        return self.report


def status(store: str | Path) -> Status:
    """How far a campaign is. This reads every chunk, so a damaged one counts as missing."""
    root = Folder(store)
    tiles = done = 0
    failures, lines = [], []
    for name, folder, manifest in stores_in(root):
        if manifest is None:
            lines.append(f"{folder}: not begun")
            continue
        results = Results(folder, manifest)
        survey = results.survey()
        own = int((~results.is_missing(survey, manifest.realizations)).sum())
        tiles += survey.filled.size
        done += own
        failures += manifest.failures
        lines.append(
            f"{name or folder}: {own:,} of {survey.filled.size:,} tiles done "
            f"({own / survey.filled.size:.0%}), for {manifest.realizations:,} realizations × "
            f"{results.energies:,} energies"
        )
        if survey.damaged:
            lines.append(f"  Damaged: {first_few(survey.damaged, 3)}. The next run repairs that.")
        lines += [f"  Failed: {cause}" for cause in manifest.failures]
        lines += [f"  {note}" for note in method_notes(results, survey, manifest)]
        if manifest.audit:
            lines.append(f"  {audit_in_words(manifest.audit)}")
    if holder := holder_of(root):
        lines.append(f"A run holds this store: {holder}.")
    return Status(tiles, done, tuple(failures), holder is not None, "\n".join(lines))


def method_notes(results: Results, survey: Survey, manifest: Manifest) -> list[str]:
    """Where the solver had to depart from what was asked."""

    def at(mask: Array) -> str:
        return f"At {first_few([f'{e:g}' for e in np.array(manifest.energies)[mask]], 4)} eV"

    notes = []
    if (stepped := abs(results.record("energy_step")) > 0).any():
        notes.append(
            f"{at(stepped)}, a band edge or a perfect reflection made the solver move the energy "
            "by up to 1e-6 eV (see `energy_step`). T can change quickly there."
        )
    methods = results.record("method")
    asked = manifest.campaign["solver"]["method"]
    if asked == "auto":
        asked = "rgf-rda" if manifest.leads else "bloch"
    for code, method in enumerate(METHOD_CODES):
        if method not in (asked, "anderson") and (methods == code).any():
            notes.append(f"{at(methods == code)}, the method is {method}.")
    if count := int(survey.fallbacks.sum()):
        notes.append(f"{counted(count, 'result')} needed a more stable method (see `fallback`).")
    return notes
