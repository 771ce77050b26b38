"""A user's own atoms, fitted to the wire by their ends."""

from ensemble.spec.defects.base import DefectClass, DefectTable, Host
from ensemble.spec.files import StructureKeys
from ensemble.structures.files import read_structure
from ensemble.structures.fit import fit_structure
from ensemble.structures.symmetry import Defect


class StructureDefect(DefectTable, StructureKeys):
    @property
    def label(self) -> str:
        return self.file.stem

    def classes(self, host: Host) -> list[DefectClass]:
        atoms = read_structure(self.structure_file, host.expected)
        fit = fit_structure(host.lattice, atoms, str(self.file))
        host.notes.append(f"The ends of {self.file.name} are up to {fit.misfit:.2f} Å from ideal.")
        return [DefectClass(Defect(self.label, fit.patch))]
