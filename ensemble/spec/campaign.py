"""A campaign: one wire with its defects, what to sample, and what to report."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import PrivateAttr, ValidationError, model_validator

from ensemble.core.phonons import LOWEST
from ensemble.core.settings import Listed, choice
from ensemble.core.tables import Table, explained
from ensemble.disorder.terms.base import Term
from ensemble.models.terms.base import HamiltonianTerm
from ensemble.spec.combinations import refuse_conflicts
from ensemble.spec.contacts import ContactsTable
from ensemble.spec.defects import AnyDefect
from ensemble.spec.defects.base import DefectTable
from ensemble.spec.field import FieldTable
from ensemble.spec.gate import GateTable
from ensemble.spec.inelastic import InelasticTable
from ensemble.spec.junction import JunctionTable
from ensemble.spec.models import AnyModel, implied_kind
from ensemble.spec.models.base import ModelTable
from ensemble.spec.models.electrons import PiTable
from ensemble.spec.models.phonons import PhononTable
from ensemble.spec.sweep import Sweep
from ensemble.spec.tables import (
    AmountTable,
    DisorderTable,
    EnergyRange,
    SamplingTable,
    SolverTable,
    StatisticsTable,
)
from ensemble.spec.toml_files import read_toml
from ensemble.spec.wires import AnyWire
from ensemble.spec.wires.base import Body
from ensemble.spec.wires.crystal import model_for_material


class Campaign(Table):
    """The contents of a campaign file. Each table is a keyword, given as a dictionary.

    Raises InputError, with the key and the remedy, if something is wrong.
    """

    wire: AnyWire | None = None
    junction: JunctionTable | None = None
    model: AnyModel = PiTable(kind="pi")
    defects: Annotated[tuple[AnyDefect, ...], Listed] = ()
    disorder: DisorderTable
    field: FieldTable | None = None
    inelastic: InelasticTable | None = None
    contacts: ContactsTable | None = None
    gate: GateTable | None = None
    sampling: SamplingTable = SamplingTable()
    statistics: StatisticsTable = StatisticsTable()
    solver: SolverTable = SolverTable()
    sweep: Any = None

    synonyms: ClassVar = {"defect": "defects", "contact": "contacts"}
    _source: str = PrivateAttr("campaign")

    def __init__(self, /, **tables: Any) -> None:
        try:
            super().__init__(**tables)
        except ValidationError as error:
            raise explained(error, "campaign") from None

    # Pydantic would otherwise route validation through __init__, and lose the file's folder.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def from_file(cls, path: str | Path) -> "Campaign":
        """Read a TOML file. Relative paths in it start at its folder."""
        tables = read_toml(Path(path), cls.key_units() | EnergyRange.key_units())
        return validated(tables, str(path), Path(path).parent)

    @classmethod
    def completed(cls, given: dict[str, Any], context: Any) -> dict[str, Any]:
        """A sweep's tables are those of its first point, so a swept key need not be elsewhere."""
        if given.get("sweep") is None:
            given = given | model_for_material(given.get("wire"), given.get("model", {}))
            return given | _warm_for_phonons(given.get("model"), given.get("statistics", {}))
        sweep, tables = Sweep.parsed(given["sweep"]), given | {"sweep": None}

        def campaign_at(indices: dict[str, int]) -> Campaign:
            point = cls.model_validate(sweep.tables_at(tables, indices), context=context)
            if indices and point.has_phonons != first.has_phonons:
                raise ValueError(
                    "a sweep cannot hold both electrons and phonons. Run two campaigns"
                )
            return point

        first = campaign_at({})
        return dict(first) | {"sweep": sweep.checked(campaign_at)}

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        if (self.wire is None) == (self.junction is None):
            raise ValueError("it needs either a [wire] table or a [junction] table")
        for defects, amount in self.contents:
            if defects and not amount.is_given:
                raise ValueError(
                    "there are [[defects]], but no disorder.count or probability or concentration. "
                    "Add one"
                )
            if not defects and (amount.count or amount.probability or amount.concentration):
                raise ValueError(
                    "disorder asks for defects, but there is no [[defects]] table. Add one"
                )
            for defect in defects:
                if defect.has_atoms != self.body.has_atoms:
                    raise ValueError(
                        f'a defect of kind "{defect.kind}" does not go with this wire. Give both '
                        "as matrices, or both as atoms"
                    )
        refuse_conflicts(self)
        if (
            self.has_phonons
            and (lowest := min(self.sampling.energies or [LOWEST])) < 0.999 * LOWEST
        ):
            raise ValueError(
                f"sampling.energies has {lowest:g} eV, but those of phonons are ħω, from "
                f"{1e3 * LOWEST:g} meV on. Raise it"
            )
        return self

    def hamiltonian_terms(self, spin_degeneracy: int = 2) -> list[HamiltonianTerm]:
        return self.field.terms(self.body.has_atoms, spin_degeneracy) if self.field else []

    @property
    def hamiltonian(self) -> ModelTable:
        """How its atoms become one."""
        return self.body.own_model or self.model

    @property
    def has_phonons(self) -> bool:
        return isinstance(self.model, PhononTable)

    @property
    def felt_terms(self) -> list[tuple[int | None, Term]]:
        """The `numbered_terms`, as its electrons or its phonons feel them."""
        felt = (
            (place, term.for_phonons() if self.has_phonons else term.for_electrons())
            for place, term in self.disorder.numbered_terms
        )
        return [(place, term) for place, term in felt if term]

    @property
    def has_contacts(self) -> bool:
        return self.contacts is not None and not self.contacts.are_ideal

    @property
    def stored_voltages(self) -> int:
        """For how many of the gate's T is stored. Without contacts, one T serves them all."""
        return len(self.gate.voltages) if self.gate and self.has_contacts else 1

    @property
    def gate_temperature(self) -> float:
        given = self.gate.temperature if self.gate else None
        return max(self.statistics.temperatures) if given is None else given

    @property
    def source(self) -> str:
        """Its file, for messages."""
        return self._source

    @property
    def body(self) -> Body:
        body = self.wire or self.junction
        assert body is not None
        return body

    @property
    def contents(self) -> list[tuple[tuple[DefectTable, ...], AmountTable]]:
        """The defects and their amount: for the wire, or for each arm."""
        if self.junction is None:
            return [(self.defects, self.disorder)]
        return [
            (
                self.defects if arm.defects is None else arm.defects,
                arm if arm.is_given or arm.defects == () else self.disorder,
            )
            for arm in self.junction.arms
        ]


def _warm_for_phonons(model: Any, statistics: Any) -> dict[str, Any]:
    """At 0 K they carry no heat, so their default is 300 K."""
    keys = {Table.key(key): x for key, x in model.items()} if isinstance(model, dict) else {}
    has_phonons = choice(keys.get("kind", implied_kind(keys))) == "phonons"
    if not (has_phonons and isinstance(statistics, dict)):
        return {}
    is_given = "temperatures" in map(Table.key, statistics)
    return {} if is_given else {"statistics": statistics | {"temperatures": [300.0]}}


def validated(tables: dict[str, Any], source: str, folder: Path = Path()) -> Campaign:
    """`source` names the tables in messages, and relative paths start at `folder`."""
    try:
        campaign = Campaign.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        raise explained(error, source) from None
    campaign._source = source
    return campaign


def restored(plain: dict[str, Any], source: str) -> Campaign:
    campaign = Campaign.restored(plain)
    campaign._source = source
    return campaign


def as_campaign(given: Campaign | str | Path) -> Campaign:
    return given if isinstance(given, Campaign) else Campaign.from_file(given)
