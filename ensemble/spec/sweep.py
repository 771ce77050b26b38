"""The table [sweep]: any keys, by their dotted paths, each with a list of values."""

import math
import re
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.settings import FUNCTION, as_list
from ensemble.core.tables import Table, as_plain

MOST_POINTS = 1000
IN_STEP = "in_step"
# Short names, in the order of their dimensions.
_SHORT = {
    "chirality": "wire.chirality",
    "width": "wire.width",
    "defect": "defects",
    "orientation": "defects.orientation",
    "probability": "disorder.probability",
    "count": "disorder.count",
    "anderson": "disorder.anderson",
}
_SYNONYMS = dict.fromkeys(("kind", "defects", "defect_kind"), "defect")
_ALTERNATIVES = (("count", "probability", "concentration"), ("cells", "length"))


def path_of(name: str) -> list[str]:
    """The keys that lead to a value. Entries of a list are counted from 1."""
    return re.findall(r"\w+", _SHORT.get(name, name))


def dimension_of(name: str) -> str:
    return name if name in _SHORT else "_".join(path_of(name))


class Sweep(dict[str, Any]):
    """The values of each key, and under `in_step` the groups of keys that change together."""

    def __getattr__(self, name: str) -> Any:
        if name not in _SHORT:
            raise AttributeError(name)
        return self.get(name)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))

    @classmethod
    def parsed(cls, given: Any) -> "Sweep":
        """Raises ValueError."""
        if not isinstance(given, dict) or not (entries := list(_entries(given))):
            raise ValueError("sweep must be a table with a list of values. Add one, or remove it")
        if len(dict(entries)) < len(entries):
            raise ValueError("sweep: a key is given twice, spelt differently. Keep one")
        sweep = cls({name: None for name in _SHORT if name in dict(entries)} | dict(entries))
        groups = sweep.get(IN_STEP, [])
        groups = groups if all(isinstance(group, list | tuple) for group in groups) else [groups]
        sweep[IN_STEP] = [[_name(key) for key in group] for group in groups if group]
        named = [name for group in sweep[IN_STEP] for name in group]
        if len(set(named)) < len(named) or not set(named) <= set(sweep.names) or not sweep.names:
            raise ValueError(f"sweep.in_step must name swept keys, once each. It has {named}")
        for group in sweep.groups:
            if len(sizes := {len(sweep[name]) for name in group}) > 1 or 0 in sizes:
                raise ValueError(
                    f"sweep: give {' and '.join(group)} one or more values, as many each"
                )
        if (count := math.prod(sweep.shape)) > MOST_POINTS:
            raise ValueError(f"the sweep has {count:,} points, and the most is {MOST_POINTS:,}")
        return sweep

    @property
    def names(self) -> list[str]:
        return [name for name in self if name != IN_STEP]

    @property
    def groups(self) -> list[list[str]]:
        """One for each dimension, which is named after its first key."""
        together = {name: group for group in self.get(IN_STEP, ()) for name in group}
        groups = (together.get(name, [name]) for name in self.names)
        return [group for name, group in zip(self.names, groups, strict=True) if group[0] == name]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self[group[0]]) for group in self.groups)

    def indices(self) -> Iterator[dict[str, int]]:
        """For each point, which value each key has. The last dimension runs fastest."""
        for point in product(*map(range, self.shape)):
            yield {name: i for group, i in zip(self.groups, point, strict=True) for name in group}

    def tables_at(self, tables: dict[str, Any], indices: dict[str, int]) -> dict[str, Any]:
        """A key that `indices` leaves out has its first value."""
        for name in self.names:
            value = self[name][indices.get(name, 0)]
            if name == "defect":
                value = [{"kind": value} if isinstance(value, str) else value]
            tables = _with_value(tables, path_of(name), value, name)
        return tables

    def checked(self, campaign_at: Callable[[dict[str, int]], Table]) -> "Sweep":
        """With each value as its table takes it: in its own unit, and with whole paths."""
        sweep = Sweep(self)
        for group, size in zip(self.groups, self.shape, strict=True):
            campaigns = [campaign_at(dict.fromkeys(group, index)) for index in range(size)]
            for name in group:
                pairs = zip(campaigns, self[name], strict=True)
                sweep[name] = tuple(_value_in(pair, path_of(name), x) for pair, x in pairs)
            if FUNCTION in sweep.labels(group[0]):
                raise ValueError("a store keeps no functions. Give this sweep again, in Python")
            if len(set(sweep.labels(group[0]))) < size:
                raise ValueError(
                    f"sweep: a value of {group[0]} is given twice, or two would get the same name. "
                    "Keep one, or sweep over them separately"
                )
        return sweep

    def labels(self, name: str) -> list[Any]:
        """What the dataset calls each value."""
        values = self[name]
        if all(isinstance(x, int | float) and not isinstance(x, bool) for x in values):
            return list(values)
        if path_of(name)[-1] == "chirality":
            return [f"({n},{m})" for n, m in values]
        if path_of(name)[-1] == "magnetic" and np.linalg.matrix_rank(values) < 2:
            longest = np.array(max(values, key=np.linalg.norm))  # sizes along their one direction
            longest *= np.sign(longest[abs(longest).argmax()]) / (np.linalg.norm(longest) or 1)
            return ((values @ longest).round(12) + 0.0).tolist()
        if all(isinstance(x, Path) for x in values):  # with as many folders as tell them apart
            depths = range(1, max(len(x.parts) for x in values) + 1)
            tails = [["/".join(x.parts[-depth:]) for x in values] for depth in depths]
            return max(tails, key=lambda names: len(set(names)))
        return [_label(x) for x in values]


def _label(value: Any) -> str:
    if hasattr(value, "label"):
        details = (getattr(value, key, None) for key in ("orientation", "relax"))
        shown = (x for x in details if isinstance(x, str) and x not in ("any", "none"))
        return " ".join([value.label, *shown])
    return str(getattr(value, "__name__", None) or as_plain(value))


def _name(typed: Any) -> str:
    name = ".".join(Table.key(part) for part in str(typed).split("."))
    name = re.sub(r"\.(\d+)(?=\.|$)", r"[\1]", _SYNONYMS.get(name, name))
    return re.sub(r"^defect(?=[.\[])", "defects", name)


def _entries(given: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """TOML reads a dotted key without quotes as tables inside each other."""
    for typed, value in given.items():
        name = _name(f"{prefix}{typed}")
        if isinstance(value, dict) and "kind" not in value:
            yield from _entries(value, f"{prefix}{typed}.")
        elif name not in (*_SHORT, IN_STEP) and len(path_of(name)) < 2:
            raise ValueError(
                f"sweep has no key '{typed}'. Give a dotted path, as in \"model.hopping\", or one "
                f"of {', '.join(_SHORT)}"
            )
        elif name.startswith("statistics."):
            raise ValueError(
                f"sweep: {name} changes no transport, so it is not swept. Give its values in "
                "[statistics], or to `reduce`"
            )
        elif value is not None:
            yield name, as_list(value)


def _with_value(node: Any, path: list[str], value: Any, name: str) -> Any:
    if not path:
        return value
    key, *rest = path
    if key.isdigit() or isinstance(node, list | tuple):
        items = [] if node is None else as_list(node)
        if not key.isdigit() and (not items or (key == "weight" and len(items) > 1)):
            raise ValueError(f'sweep: "{name}" needs one table, as in "defects[1].{key}"')
        if not key.isdigit():
            return [_with_value(item, path, value, name) for item in items]
        if not 1 <= int(key) <= len(items):
            raise ValueError(f'sweep: "{name}" names no entry. They count from 1 to {len(items)}')
        items[int(key) - 1] = _with_value(items[int(key) - 1], rest, value, name)
        return items
    if not isinstance(node, dict | Table | None):
        raise ValueError(f'sweep: "{name}" leads into {node!r:.40}, which is not a table')
    table = dict(node or {})
    replaced = next((group for group in _ALTERNATIVES if key in group and not rest), (key,))
    before = {Table.key(k): v for k, v in table.items()}.get(key)
    kept = {k: v for k, v in table.items() if Table.key(k) not in replaced}
    return kept | {key: _with_value(before, rest, value, name)}


def _value_in(node: Any, path: list[str], given: Any) -> Any:
    for key in path:
        if key.isdigit():
            node = node[int(key) - 1]
            continue
        node = node[0] if isinstance(node, tuple) else node
        node = (
            node.get(key, given) if isinstance(node, dict) else getattr(node, node.key(key), given)
        )
    return node[0] if path == ["defects"] else node
