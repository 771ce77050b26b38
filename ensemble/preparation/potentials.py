"""The potentials of self-consistent charges, found once with the transport's own H and S."""

from dataclasses import dataclass, replace

import numpy as np
from ase.units import kB

from ensemble._util import hashing
from ensemble.models.electrons.ideal import IdealElectrons, IdealWire
from ensemble.models.electrons.leads import Leads
from ensemble.models.electrons.lone_defect import LoneDefect
from ensemble.models.electrons.settings import Dftb
from ensemble.preparation.tasks import SECONDS, Progress, Task, digest, seconds_for
from ensemble.structures.lattice import Lattice, Patch, bare, potentials_of

SMEARING = 300 * kB  # eV
_TOLERANCE = 1e-5  # electrons
_GAP = 0.15  # eV. Across a smaller one, warm electrons still screen.
_LONG_STRETCH = 2500  # atoms


@dataclass(frozen=True, eq=False)
class WirePotentials(Task):
    lattice: Lattice
    model: str  # names its parameters, its cutoff and its charges
    label = "self-consistency of the ideal wire"

    @property
    def file_name(self) -> str:
        return f"{self.lattice.name}-charges-{digest(self.lattice, self.model)}.npz"

    def stand_in(self) -> Progress:
        return _as_progress(IdealWire(self.lattice, np.zeros(len(self.lattice.unit)), 0.0))

    def advance(self, tools: Dftb, progress: Progress | None) -> Progress:
        return _as_progress(IdealElectrons(tools, self.lattice).wire(self.lattice))

    def result(self, progress: Progress) -> IdealWire:
        return IdealWire(replace(self.lattice, unit=progress.patch.atoms), **progress.values)


def _as_progress(wire: IdealWire) -> Progress:
    values = wire._asdict()
    return Progress(Patch(values.pop("lattice").unit, 1), values=values)


@dataclass(frozen=True, eq=False)
class DefectPotentials(Task):
    """The charges of all the patch's atoms respond."""

    defect: str  # its label
    wire: IdealWire
    patch: Patch
    model: str

    @property
    def label(self) -> str:  # type: ignore[override]
        return f"self-consistency of the {self.defect}"

    @property
    def file_name(self) -> str:
        lattice, atoms = self.wire.lattice, self.patch.atoms
        motion = 0 if self.patch.motion is None else self.patch.motion
        own = hashing.of_arrays([atoms.numbers, atoms.positions, atoms.arrays["onsite"], motion])
        return f"{lattice.name}-charges-{digest(lattice, self.model, own, self.patch.units)}.npz"

    def stand_in(self) -> Progress:
        return Progress(
            self.patch, values={SECONDS: seconds_for(self.wire.lattice, self.patch, 50)}
        )

    def advance(self, tools: Dftb, progress: Progress | None) -> Progress:
        lattice, patch, ideal = self.wire.lattice, self.patch.atoms, len(self.wire.surplus)
        # The leads screen as grounded contacts would. A wire with a gap does not, so there the
        # charges respond in a longer stretch, of which the middle is kept.
        more = min(self.patch.units, max(0, _LONG_STRETCH - len(patch)) // (2 * ideal))
        more *= bool(self.wire.gap > _GAP)
        stretch = lattice.padded(self.patch, more, more)
        defect = LoneDefect(Leads(tools, self.wire, stretch, is_rough=False), stretch)
        remedy = (
            f"They are those of the {self.defect}. Raise model.charge_margin, which gives the "
            "charge more room, or model.cutoff. Dangling bonds may need `passivate`."
        )
        defect.settle(None, _TOLERANCE, remedy)
        potentials = potentials_of(defect.charged.atoms)[more * ideal :][: len(patch)]
        order = np.argsort(self.patch.straightened(lattice)[:, 2])
        ends = potentials[[order[:ideal], order[-ideal:]]].mean(axis=1)
        values = {"potential_cut": abs(ends - potentials_of(lattice.unit).mean()).max()}
        atoms = bare(patch.numbers, patch.positions, patch.arrays["onsite"], potentials)
        return Progress(replace(self.patch, atoms=atoms), values=values)
