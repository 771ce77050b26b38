"""Which DFTB: its tables, its electrons' temperature, and the order of its charges."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from ase import Atoms

from ensemble.core.blocks import Array
from ensemble.dftb.coulomb import Interaction
from ensemble.dftb.model import DftbModel
from ensemble.dftb.parameters import ThirdOrder, third_order

ORDERS = ("none", "dftb2", "dftb3")


@dataclass(frozen=True, eq=False)
class Dftb:
    model: DftbModel
    smearing: float  # kT, in eV
    derivatives: Mapping[str, float] | None = None  # of each element's U; None: no charges
    damping: float | None = None

    @classmethod
    def of(
        cls, model: DftbModel, smearing: float, order: str, parameters: str, given: ThirdOrder
    ) -> Self:
        if order == "dftb3":
            return cls(model, smearing, *third_order(parameters, model.tables, given))
        zeros = {element: 0.0 for element, _ in model.tables}
        return cls(model, smearing, zeros if order == "dftb2" else None)

    @property
    def has_charges(self) -> bool:
        return self.derivatives is not None

    def interaction(self, atoms: Atoms, period: Array | None = None) -> Interaction:
        assert self.derivatives is not None
        hubbard = np.array([self.model.table(number, number).hubbard for number in atoms.numbers])
        derivatives = np.array([self.derivatives[symbol] for symbol in atoms.symbols])
        return Interaction(atoms, period, hubbard, derivatives, self.damping)
