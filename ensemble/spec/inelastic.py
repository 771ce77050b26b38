"""The table [inelastic]: dephasing, and scattering by phonons."""

import math
from typing import Annotated, Any, Self

from pydantic import WrapValidator, model_validator

from ensemble.core.quantities import NANOMETRE
from ensemble.core.settings import In, choice
from ensemble.core.tables import Table
from ensemble.store.wire_facts import coherence_length


def _or_endless(value: Any, checked: Any) -> float:
    is_endless = isinstance(value, float | str) and choice(str(value)) in ("inf", "infinite", "∞")
    return math.inf if is_endless else float(checked(value))


_Length = Annotated[float, In(NANOMETRE, 1e-9, 1e30), WrapValidator(_or_endless)]


class InelasticTable(Table):
    dephasing_length: _Length = math.inf
    mean_free_path: _Length = math.inf
    spacing: Annotated[float, In(NANOMETRE, most=1e4, positive=True)] | None = None

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if not self.model_fields_set - {"spacing"}:
            raise ValueError("give dephasing_length or mean_free_path, in nm, or remove the table")
        return self

    @property
    def coherence_length(self) -> float:
        return coherence_length(self.dephasing_length, self.mean_free_path)

    @property
    def is_coherent(self) -> bool:
        return self.dephasing_length == self.mean_free_path == math.inf
