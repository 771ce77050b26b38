"""Checking a store: every checksum, and a sample recomputed in real space."""

from dataclasses import dataclass
from pathlib import Path

from ensemble._util.words import counted, first_few
from ensemble.errors import InputError, MissingFunction
from ensemble.experiment.audit import audit
from ensemble.planning.resuming import stored_experiment
from ensemble.spec.campaign import Campaign, as_campaign
from ensemble.spec.points import points
from ensemble.store import consolidation, groups
from ensemble.store.files import Folder
from ensemble.store.format.manifest import read_manifest, stores_in
from ensemble.store.integrity import damaged_beside_tiles
from ensemble.store.notes import audit_in_words
from ensemble.store.results import Results


@dataclass(frozen=True)
class Verification:
    """`print` it to read it."""

    damaged: tuple[str, ...]  # chunks with a wrong checksum
    missing_tiles: int
    largest_difference: float  # in units of max(1, |ln T|)
    passed: bool  # nothing damaged, nothing missing, and the sample agrees
    report: str

    def __str__(self) -> str:
        return self.report


def verify(
    store: str | Path,
    *,
    samples: int = 5,
    seed: int | None = None,
    campaign: Campaign | None = None,
) -> Verification:
    """Check every checksum, and recompute a random sample in real space. Changes nothing.

    A store holds no code, so one whose disorder is a function needs its `campaign` again.
    """
    if samples < 0 or (seed or 0) < 0:
        raise InputError(f"samples = {samples} and seed = {seed} cannot be negative.")
    root = Folder(store)
    given = {name: point for point, _, name in points(as_campaign(campaign))} if campaign else {}
    missing = 0
    damaged, audits, lines = [], [], []
    for name, folder, manifest in stores_in(root):
        if manifest is None:
            missing += 1
            continue
        results = Results(folder, manifest)
        results.refuse_incomplete_pack()
        inventory = results.inventory()
        keys = (*inventory.damaged, *damaged_beside_tiles(folder, manifest))
        damaged += [f"{name}/{key}" if name else key for key in keys]
        missing += sum(1 for _ in results.missing(inventory, manifest.realizations))
        uncounted = inventory.counted < results.wanted(manifest.realizations)
        if uncounted.any() and consolidation.listed(folder) and not inventory.damaged:
            damaged.append(f"{name}/defect_count".lstrip("/"))
        for estimate in manifest.estimates.values():
            extra = Results.of_estimate(folder, manifest, estimate)
            of_estimate = extra.inventory()
            damaged += [f"{name}/{estimate.name}/{key}".lstrip("/") for key in of_estimate.damaged]
            missing += int(extra.is_missing(of_estimate, estimate.in_use).sum())
        if samples and groups.read_system(folder):
            try:
                experiment = stored_experiment(folder, manifest, given.get(name))
                audits.append(audit(experiment, results, inventory, samples, seed=seed))
                words = audit_in_words(audits[-1])
            except MissingFunction as error:
                words = f"Nothing is recomputed. {error}"
            except InputError:
                if not damaged:
                    raise
                words = "Nothing is recomputed, because the sample meets the damage."
            lines.append(f"{name}: {words}" if name else words)
    if (manifest := read_manifest(root)).points:
        damaged += damaged_beside_tiles(root, manifest)
    lines.insert(0, f"Damaged: {first_few(damaged, 10)}" if damaged else "All checksums are right.")
    if not samples:
        lines.append("Nothing is recomputed, because samples = 0.")
    if damaged or missing:
        remedy = "Run the campaign again to repair it."
        if root.is_packed:
            remedy = "Copy the file again; or unpack it, and run the campaign there."
        lines.append(f"{counted(missing, 'tile')} to compute. {remedy}" if missing else remedy)
    largest = max((audit["largest_difference"] for audit in audits), default=0.0)
    passed = not damaged and not missing and all(audit["passed"] for audit in audits)
    return Verification(tuple(damaged), missing, largest, passed, "\n".join(lines))
