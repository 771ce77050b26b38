"""How far a campaign is."""

from dataclasses import dataclass
from pathlib import Path

from ensemble._util.words import extent, first_few
from ensemble.store.files import Folder
from ensemble.store.format.manifest import stores_in
from ensemble.store.lock import holder_of
from ensemble.store.notes import (
    audit_in_words,
    method_notes,
    numerical_errors_in_words,
    stored_budget,
    unheeded_method,
)
from ensemble.store.results import Results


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
        results.refuse_incomplete_pack()
        inventory = results.inventory()
        done_here = int((~results.is_missing(inventory, manifest.realizations)).sum())
        tiles += inventory.begun.size
        done += done_here
        failures += manifest.failures
        lines.append(
            f"{name or folder}: {done_here:,} of {inventory.begun.size:,} tiles done "
            f"({done_here / inventory.begun.size:.0%}), "
            f"for {extent(manifest.realizations, results.energies)}"
        )
        if inventory.damaged:
            lines.append(
                f"  Damaged: {first_few(inventory.damaged, 3)}. The next run repairs that."
            )
        for estimate in (estimate for estimate in manifest.estimates.values() if estimate.in_use):
            extra = Results.of_estimate(folder, manifest, estimate)
            due = extra.is_missing(extra.inventory(), estimate.in_use)
            tiles, done = tiles + due.size, done + int((~due).sum())
            lines.append(
                f"  {estimate.kind.capitalize()}: {(~due).sum():,} of {due.size:,} tiles done"
            )
        lines += [f"  Failed: {cause}" for cause in manifest.failures]
        lines += [
            f"  {note}" for note in (*method_notes(results, inventory), *unheeded_method(results))
        ]
        if manifest.audit:
            lines.append(f"  {audit_in_words(manifest.audit)}")
    if any(stored_budget(folder) for _, folder, _ in stores_in(root)):
        lines.append(f"\n{numerical_errors_in_words(root)}")
    if holder := holder_of(root):
        lines.append(f"A run holds this store: {holder}.")
    return Status(tiles, done, tuple(failures), holder is not None, "\n".join(lines))
