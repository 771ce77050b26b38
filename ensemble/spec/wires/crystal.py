"""A ribbon or a wire that is cut from a crystal: a material, atoms, or an imported Hamiltonian."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ensemble.core.quantities import ANGSTROM, ELECTRONVOLT, NANOMETRE
from ensemble.core.settings import Count, Folded, In, Integer, Listed, Number, as_list, choice
from ensemble.core.tables import Table
from ensemble.importers.crystal import read_sites
from ensemble.importers.wire import holds_a_hamiltonian, read_periodic
from ensemble.spec.files import STRUCTURE_KEYS, OptionalStructure
from ensemble.spec.models import implied_kind
from ensemble.spec.models.electrons import ImportedTable
from ensemble.spec.wires.base import AtomicWire
from ensemble.structures import crystals, cutting, surroundings
from ensemble.structures.bonds import HYDROGEN
from ensemble.structures.files import Expected, read_structure
from ensemble.structures.wires import GivenWire

_MATERIALS = {name.lower().replace("-", ""): name for name in crystals.CUBIC | crystals.HONEYCOMB}
_MATERIALS |= {"silicon": "Si", "germanium": "Ge", "bn": "h-BN"}
_Size = Annotated[float, In(NANOMETRE, most=1e6, positive=True)]


def _known_material(typed: Any) -> str | None:
    return _MATERIALS.get(str(choice(typed)).replace("-", ""))


def _material(typed: Any) -> str:
    if not (name := _known_material(typed)):
        names = ", ".join(crystals.CUBIC | crystals.HONEYCOMB)
        raise ValueError(f"it must be one of {names}. Give any other crystal as a `file`")
    return name


def model_for_material(wire: Any, model: Any) -> dict[str, Any]:
    """Its defaults, as a campaign's table. The π band is that of graphene alone."""
    if not (isinstance(wire, dict) and isinstance(model, dict)):
        return {}
    material = _known_material({Table.key(key): x for key, x in wire.items()}.get("material"))
    keys = {Table.key(key): value for key, value in model.items()}
    if material in (None, "graphene"):
        return {}
    kind = choice(keys.get("kind", implied_kind(keys, "pi" if keys else "slater-koster")))
    defaults = {"parameters": "h-bn"} if (kind, material) == ("slater-koster", "h-BN") else {}
    return {
        "model": {key: x for key, x in (defaults | {"kind": kind}).items() if key not in keys}
        | model
    }


def _direction(typed: Any) -> list[Any]:
    if isinstance(typed, str) and re.fullmatch(r"[\[<⟨(]?( *-?\d *,?){2,3}[\]>⟩)]?", typed):
        typed = [int(digit) for digit in re.findall(r"-?\d", typed)]
    if len(steps := as_list(typed)) not in (2, 3) or not any(steps):
        raise ValueError("it must be three whole numbers that are not all 0, as in [1, 1, 0]")
    return [*steps, 0][:3]


def _plain_if_alone(sizes: tuple[float, ...]) -> float | tuple[float, ...]:
    """A sweep of it then has numbers as its coordinate."""
    return sizes[0] if len(sizes) == 1 else sizes


_Step = Annotated[Integer, Field(ge=-100, le=100)]
_Sizes = Annotated[tuple[_Size, ...], Listed, Field(min_length=1, max_length=2)]


class CrystalWire(AtomicWire, OptionalStructure):
    material: Annotated[str, BeforeValidator(_material)] | None = None
    lattice_constant: Annotated[float, In(ANGSTROM, 1.5, 20)] | None = None
    direction: Annotated[tuple[_Step, _Step, _Step], BeforeValidator(_direction)] | None = None
    repeat: Annotated[tuple[Count, ...], Listed, Field(max_length=2)] | None = None
    width: Annotated[_Sizes, AfterValidator(_plain_if_alone)] | None = None
    diameter: _Size | None = None
    sides: Annotated[Literal["open", "periodic"], Folded] = "open"
    k: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)
    passivate: Annotated[Literal["h", "none"], Folded] = "h"
    threshold: Annotated[float, In(ELECTRONVOLT, 0)] = 0.0
    spin_degeneracy: Annotated[Count, Field(le=2)] | None = None

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if (self.file is None) == (self.material is None):
            raise ValueError('kind = "crystal" needs either a `file` or a `material`. Give one')
        if len([size for size in (self.repeat, self.width, self.diameter) if size]) > 1:
            raise ValueError("give the wire's size once: as repeat, width or diameter")
        if self.file:
            self.refuse("a crystal from a file", "lattice_constant")
        if self.material or self.own_model:
            self.refuse("this crystal, which has no structure file", *STRUCTURE_KEYS)
        if self.own_model:
            self.refuse("an imported Hamiltonian", "bond", "passivate")
        else:
            self.refuse("a crystal of atoms", "threshold", "spin_degeneracy")
        if self.has_periodic_sides:
            self.refuse("periodic sides", "diameter", "passivate")
        else:
            self.refuse("open sides", "k")
        return self

    @property
    def has_periodic_sides(self) -> bool:
        return self.sides == "periodic"

    @property
    def own_model(self) -> ImportedTable | None:
        if not (isinstance(self.file, Path) and holds_a_hamiltonian(self.file)):
            return None
        keys = {key: getattr(self, key) for key in ("file", "threshold", "spin_degeneracy")}
        return ImportedTable(kind="imported", **keys)

    def digests(self, system: Any) -> dict[str, str]:
        if not (model := self.own_model):
            return super().digests(system)
        periodic = read_periodic(model.file)
        return {"file": f"{periodic.digest()} {periodic.digest_of_atoms()}"}

    def ideal_wire(self, campaign: Any, expected: Expected) -> GivenWire:
        crystal, notes = self._crystal(expected)
        width = (10 * np.ravel(self.width)).tolist() if self.width else None
        shape = cutting.Shape(self.repeat, width, self.diameter and 10 * self.diameter)
        if self.has_periodic_sides:
            wire = cutting.periodic_cut(crystal, self.direction, shape, np.array(self.k))
        else:
            has_hydrogen = not self.own_model and HYDROGEN not in campaign.model.inert
            wire = cutting.cut(
                crystal, self.direction, shape, has_hydrogen and self.passivate == "h"
            )
        if campaign.field:
            notes += campaign.field.direction_notes(wire.lattice, crystal.name)
        return wire._replace(notes=(*wire.notes, *notes))

    def _crystal(self, expected: Expected) -> tuple[crystals.Crystal, tuple[str, ...]]:
        if self.material:
            by_bond = self.bond * 3**0.5 if self.material == "graphene" else None
            return crystals.material(self.material, self.lattice_constant or by_bond), ()
        if not (model := self.own_model):
            atoms = read_structure(self.structure_file, expected)
            return crystals.of_atoms(atoms, self.structure_file.name), ()
        table = read_sites(model.file, self.threshold, self.fermi_energy, self.spin_degeneracy)
        sites = table.sites.copy()
        sites.info = {surroundings.CELL: sites.cell[:].ravel(), surroundings.ORIGIN: np.zeros(3)}
        return crystals.with_bonds(model.file.name, sites), table.notes
