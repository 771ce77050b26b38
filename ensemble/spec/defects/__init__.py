"""The kinds of [[defects]], by the name that a campaign gives as `kind`."""

from typing import Annotated

from ensemble.core.tables import Kinds
from ensemble.spec.defects.adsorbate import Adsorbate
from ensemble.spec.defects.base import DefectTable
from ensemble.spec.defects.matrices import MatrixDefect
from ensemble.spec.defects.stone_wales import StoneWales
from ensemble.spec.defects.structure import StructureDefect
from ensemble.spec.defects.substitution import Substitution
from ensemble.spec.defects.vacancies import Divacancy, Vacancy

DEFECTS: dict[str, type[DefectTable]] = {
    "vacancy": Vacancy,
    "monovacancy": Vacancy,
    "divacancy": Divacancy,
    "stone-wales": StoneWales,
    "substitution": Substitution,
    "adsorbate": Adsorbate,
    "structure": StructureDefect,
    "matrices": MatrixDefect,
}
AnyDefect = Annotated[DefectTable, Kinds(DEFECTS)]
