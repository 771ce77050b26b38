"""A campaign: one wire with its defects, what to sample, and what to report."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import PrivateAttr, ValidationError, model_validator

from ensemble.core.settings import (
    Listed,
    Table,
    as_list,
    choice,
    explained,
)
from ensemble.spec.sweep import SWEPT, SweepTable
from ensemble.spec.tables import (
    DefectTable,
    DisorderTable,
    EnergyRange,
    JunctionTable,
    ModelTable,
    SamplingTable,
    SolverTable,
    StatisticsTable,
    WireTable,
)
from ensemble.spec.toml_files import read_toml


class Campaign(Table):
    """The contents of a campaign file. Each table is a keyword, given as a dictionary.

    Raises InputError, with the key and the remedy, if something is wrong.
    """

    wire: WireTable | None = None
    junction: JunctionTable | None = None
    model: ModelTable = ModelTable()
    defects: Annotated[tuple[DefectTable, ...], Listed] = ()
    disorder: DisorderTable
    sampling: SamplingTable = SamplingTable()
    statistics: StatisticsTable = StatisticsTable()
    solver: SolverTable = SolverTable()
    sweep: SweepTable | None = None

    synonyms: ClassVar = {"defect": "defects"}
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
    def completed(cls, given: dict[str, Any]) -> dict[str, Any]:
        """A key that is swept need not be given elsewhere."""
        sweep = given.get("sweep")
        for typed, values in sweep.items() if isinstance(sweep, dict) else ():
            owner, _, key = SWEPT.get(choice(typed), "").partition(".")
            if key and as_list(values) and isinstance(table := given.get(owner, {}), dict):
                replaced = ("count", "probability") if key in ("count", "probability") else (key,)
                kept = {k: v for k, v in table.items() if choice(k) not in replaced}
                given = given | {owner: kept | {key: as_list(values)[0]}}
        return given

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        if (self.wire is None) == (self.junction is None):
            raise ValueError("it needs either a [wire] table or a [junction] table")
        if self.sweep:
            return self  # each of its points is checked in turn
        has_matrices = self.wire is not None and self.wire.kind == "matrices"
        if has_matrices and self.model != ModelTable():
            raise ValueError('wire.kind = "matrices" brings its own Hamiltonian. Remove [model]')
        for defects, amount in self.contents:
            if defects and amount.count is None and amount.probability is None:
                raise ValueError(
                    "there are [[defects]], but no disorder.count or probability. Add one"
                )
            if not defects and (amount.count or amount.probability):
                raise ValueError(
                    "disorder asks for defects, but there is no [[defects]] table. Add one"
                )
            for defect in defects:
                if (defect.kind == "matrices") != has_matrices:
                    raise ValueError(
                        f'a defect of kind "{defect.kind}" does not go with this wire. Give both '
                        "as matrices, or both as atoms"
                    )
        if self.sampling.lengths == "every-defect" and (self.junction or not self.disorder.count):
            raise ValueError(
                'sampling.lengths = "every-defect" needs one wire with a fixed disorder.count. '
                "Give a number of lengths"
            )
        if self.junction and (self.disorder.anderson or self.sampling.target_error):
            raise ValueError("a junction takes neither anderson nor target_error. Remove that key")
        if self.junction and self.solver.method not in ("auto", "rgf-rda", "pivoted"):
            raise ValueError('a junction is solved by "rgf-rda" or "pivoted". Change solver.method')
        return self

    @property
    def contents(self) -> list[tuple[tuple[DefectTable, ...], Any]]:
        """The defects and their amount: for the wire, or for each arm."""
        if self.junction is None:
            return [(self.defects, self.disorder)]
        found = []
        for arm in self.junction.arms:
            inherits = arm.count is None and arm.probability is None and arm.defects != ()
            found.append(
                (
                    self.defects if arm.defects is None else arm.defects,
                    self.disorder if inherits else arm,
                )
            )
        return found


def validated(tables: dict[str, Any], source: str, folder: Path = Path()) -> Campaign:
    """`source` names the tables in messages, and relative paths start at `folder`."""
    try:
        campaign = Campaign.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        raise explained(error, source) from None
    campaign._source = source
    return campaign


def as_campaign(given: Campaign | str | Path) -> Campaign:
    return given if isinstance(given, Campaign) else Campaign.from_file(given)


def source_of(campaign: Campaign) -> str:
    """Its file, for messages."""
    return campaign._source


def as_json(campaign: Campaign) -> dict[str, Any]:
    return campaign.model_dump(mode="json", exclude_none=True)
