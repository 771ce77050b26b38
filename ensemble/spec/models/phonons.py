"""The kind of [model] by which atoms get force constants."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    model_validator,
)

from ensemble._util import hashing
from ensemble.core.quantities import ANGSTROM
from ensemble.core.settings import In, choice
from ensemble.dftb.model import DftbModel
from ensemble.disorder.terms.isotopes import Mass
from ensemble.errors import InputError
from ensemble.importers.hessians import Hessian, is_yaml, read_hessian, stiffness_unit
from ensemble.models.model import Model
from ensemble.models.pi import PiModel
from ensemble.spec.files import File, FileOrAtoms, StructureKeys
from ensemble.spec.models.base import Charges, ModelTable, by_element
from ensemble.spec.models.electrons import DftbTable
from ensemble.structures.files import Expected, read_structure
from ensemble.structures.lattice import Lattice


def _unit_of_stiffness(text: str) -> str:
    stiffness_unit(text)
    return text


def _phonon_forces(value: Any) -> Any:
    if not (hasattr(value, "get_forces") or (value := choice(value)) in ("tersoff", "dftb")):
        raise ValueError('it must be "tersoff" or "dftb", a file, or in Python an ASE calculator')
    return value


class PhononTable(ModelTable):
    """Force constants, from `forces` or from a `file`."""

    forces: Annotated[Any, AfterValidator(_phonon_forces)] | None = None
    charges: Charges = "none"
    displacement: Annotated[float, In(ANGSTROM, 1e-5, 0.1)] | None = None
    masses: Annotated[dict[str, Mass], AfterValidator(by_element)] | None = None
    file: File | None = None
    supercell: FileOrAtoms | None = None
    units: Annotated[str, AfterValidator(_unit_of_stiffness)] | None = None

    @classmethod
    def completed(cls, given: dict[str, Any], context: Any) -> dict[str, Any]:
        forces = given.get("forces")
        is_file = isinstance(forces, str) and re.search(r"[./\\]|FORCE_CONSTANTS", forces, re.I)
        if (is_file or isinstance(forces, Path)) and not given.get("file"):
            return given | {"forces": None, "file": forces}
        if forces is None and not given.get("file"):
            is_dftb = "parameters" in given or choice(given.get("charges", "none")) != "none"
            return given | {"forces": "dftb" if is_dftb else "tersoff"}
        return given

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if self.forces != "dftb":
            self.refuse("forces that are not DFTB's", "charges")
        if not self.file:
            self.refuse("force constants that are computed here", "supercell", "units")
            return self
        self.refuse("force constants from a file", "forces", "displacement")
        if is_yaml(self.file):
            self.refuse("phonopy's YAML, which has its own", "supercell", "units")
        elif not self.supercell:
            raise ValueError(f"{self.file.name} needs its atoms. Give their file as `supercell`")
        return self

    @property
    def inert(self) -> tuple[int, ...]:
        """Only DFTB is known to have hydrogen, so only with it do ribbons and cuts get that."""
        return DftbModel.inert if self.forces == "dftb" else PiModel.inert

    @property
    def as_dftb(self) -> DftbTable:
        return DftbTable.model_construct(
            kind="dftb", parameters=self.parameters, charges=self.charges
        )

    def stated_reach(self, bond: float) -> dict[str, float]:
        return {}

    def as_header(self, bond: float) -> dict[str, Any]:
        return {"kind": self.kind}

    def expected(self, bond: float) -> Expected:
        return Expected()

    def model(self, elements: set[str], bond: float) -> Model:
        raise InputError(
            "Phonons are solved in campaigns only. Give this structure as a campaign's defect, or "
            'for its electrons name a model, such as "pi".'
        )

    def hessian(self, lattice: Lattice) -> Hessian:
        assert self.file is not None
        file = self.supercell and StructureKeys.model_construct(file=self.supercell).structure_file
        atoms = read_structure(file, Expected().in_wire(lattice.unit)) if file else None
        return read_hessian(self.file, atoms, self.units)

    def digests(self, system: Any) -> dict[str, str]:
        if not self.file:
            return {}
        _, atoms, rows, blocks = self.hessian(system.geometry.lattice)
        return {"file": hashing.of_arrays([atoms.numbers, atoms.positions, rows, blocks])}
