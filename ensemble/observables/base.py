"""What every observable says: its stored variable, and its value from t."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ensemble.core.blocks import Array
from ensemble.core.scattering import Scattering


@dataclass(frozen=True)
class Observable:
    """The summary gets `mean_<variable>`, and the mean of each of `derived` too."""

    variable: str
    long_name: str
    value: Callable[[Scattering], Array]  # shaped as ln T; NaN where it is not defined
    by_channel: bool = False  # the value has one more axis, `channel`
    units: str = "1"
    # Functions of the stored value, by name, each with its long name.
    derived: dict[str, tuple[str, Callable[[Array], Array]]] = field(default_factory=dict)

    @property
    def statistics(self) -> dict[str, tuple[str, Callable[[Array], Array]]]:
        return {self.variable: (self.long_name, lambda values: values)} | self.derived
