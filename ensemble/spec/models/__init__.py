"""The kinds of [model], by the name that a campaign gives as `kind`."""

from typing import Annotated, Any

from ensemble.core.tables import Kinds
from ensemble.spec.models.base import ModelTable
from ensemble.spec.models.electrons import (
    CustomTable,
    DftbTable,
    ImportedTable,
    PiTable,
    SlaterKosterTable,
)
from ensemble.spec.models.phonons import PhononTable
from ensemble.spec.two_centre_tables import shipped_name


def implied_kind(keys: dict[str, Any], otherwise: str = "pi") -> str:
    if callable(keys.get("hopping")):
        return "custom"
    if "forces" in keys:
        return "phonons"
    name = str(keys.get("parameters", ""))
    if shipped_name(name) or name.lower().endswith(".toml") or keys.keys() & _OF_TWO_CENTRES:
        return "slater-koster"
    return "dftb" if "parameters" in keys or keys.get("charges", "none") != "none" else otherwise


_OF_TWO_CENTRES = {"spin_orbit", "scaling", "dftb_parameters"}
MODELS: dict[str, type[ModelTable]] = {
    "pi": PiTable,
    "dftb": DftbTable,
    "slater-koster": SlaterKosterTable,
    "custom": CustomTable,
    "phonons": PhononTable,
}
AnyModel = Annotated[ModelTable, Kinds(MODELS, implied_kind)]
AnyExportedModel = Annotated[ModelTable, Kinds(MODELS | {"imported": ImportedTable}, implied_kind)]
