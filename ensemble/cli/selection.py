"""`--select NAME=VALUE`."""

import re
import warnings
from typing import Any

from ensemble.core import quantities
from ensemble.errors import EnsembleWarning, InputError

_UNITS = {
    "energy": quantities.ELECTRONVOLT,
    "anderson": quantities.ELECTRONVOLT,
    "chemical_potential": quantities.ELECTRONVOLT,
    "bias": quantities.VOLT,
    "doping": quantities.PER_LENGTH,
    "length": quantities.NANOMETRE,
    "probability": quantities.PER_CELL,
    "temperature": quantities.KELVIN,
}
# Of the summary, which is made for any value: each with its option.
_STATISTICS = {
    "temperature": "temperatures",
    "chemical_potential": "chemical_potentials",
    "bias": "biases",
    "doping": "carrier_densities",
}
_FAR = 0.02  # of the value


def selected(dataset: Any, selections: list[str]) -> tuple[Any, dict[str, list[float]]]:
    """The dataset at these values, and the options of its reduction that are among them."""
    from ensemble.analysis.lazy import on_length_axis

    statistics = {}
    pairs = [[part.strip() for part in selection.partition("=")[::2]] for selection in selections]
    # A sweep over tubes has a length axis only when one tube is chosen.
    for typed, value in sorted(pairs, key=lambda pair: pair[0].lower() == "length"):
        dataset, name = on_length_axis(dataset), "_".join(re.findall(r"[^\W_]+", typed.lower()))
        if name not in (names := [*dict.fromkeys([*dataset.indexes, *_STATISTICS])]) or not value:
            raise InputError(
                f"--select {typed}={value} is not valid. Use NAME=VALUE, once for each of "
                f"{', '.join(names)}."
            )
        if name in _STATISTICS:
            statistics[_STATISTICS[name]] = [_number(name, value)]
        elif dataset[name].dtype.kind in "UO":
            dataset = dataset.sel({name: _label(name, value, dataset[name].values.tolist())})
        else:
            dataset = dataset.isel({name: _nearest(name, value, dataset[name])})
    return dataset, statistics


def _number(name: str, value: str, unit: quantities.Unit = quantities.NO_UNIT) -> float:
    try:
        return _UNITS.get(name, unit).read(value)
    except ValueError as error:
        raise InputError(f"--select {name}={value} is not valid: {error}.") from None


def _label(name: str, value: str, known: list[str]) -> str:
    """Case, brackets and separators do not matter: 4,4 is (4,4)."""

    def words(text: str) -> list[str]:
        return re.findall(r"(?:(?<!\w)-)?[^\W_]+", text.lower())

    alike = [label for label in known if label == value]
    alike = alike or [label for label in known if words(label) == words(value)]
    if len(alike) != 1:
        raise InputError(f"--select: there is no {name} {value!r}. Use one of {', '.join(known)}.")
    return alike[0]


def _nearest(name: str, value: str, known: Any) -> int:
    quantity = quantities.by_symbol(known.attrs.get("units", ""))  # of a swept key
    wanted, known = _number(name, value, quantity), known.values
    index = int(abs(known - wanted).argmin())
    if abs(known[index] - wanted) > _FAR * abs(wanted) + 1e-9:
        unit = f" {_UNITS.get(name, quantity).symbol}".rstrip()
        warnings.warn(
            f"There is no {name} of {wanted:g}{unit}. The plot shows the nearest, "
            f"{known[index]:g}{unit}. The store has {known.min():g} to {known.max():g}{unit}.",
            EnsembleWarning,
            stacklevel=2,
        )
    return index
