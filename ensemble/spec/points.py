"""The points of a sweep, each a campaign of its own, and the coordinates that they lie on."""

import hashlib
import re
from typing import Any, NamedTuple

import numpy as np

from ensemble.spec.campaign import Campaign, validated
from ensemble.spec.sweep import dimension_of, path_of
from ensemble.store.format.manifest import Coordinate


class Point(NamedTuple):
    campaign: Campaign
    label: str  # "width = 5, count = 10"
    name: str  # of its store. It follows from its values, so that a sweep can gain more of them.


def points(campaign: Campaign) -> list[Point]:
    """With the last dimension running fastest. A plain campaign is its own only point."""
    if (sweep := campaign.sweep) is None:
        return [Point(campaign, "", "")]
    tables = {key: table for key, table in campaign if key != "sweep"}
    labels, every = {name: sweep.labels(name) for name in sweep.names}, []
    for indices in sweep.indices():
        labelled = {name: labels[name][index] for name, index in indices.items()}
        label = ", ".join(f"{name} = {value}" for name, value in labelled.items())
        point = validated(sweep.tables_at(tables, indices), f"{campaign.source}, at {label}")
        readable = re.sub(r"[^A-Za-z0-9.]+", "-", "-".join(map(str, labelled.values()))).strip("-.")
        digest = hashlib.sha256(label.encode()).hexdigest()
        every.append(Point(point, label, f"{readable[:60]}-{digest[:6]}"))
    return every


def coordinates(campaign: Campaign, every: list[Point]) -> dict[str, Coordinate]:
    """A key that is in step with another lies along that one's dimension."""
    sweep, by_name = campaign.sweep, {}
    assert sweep is not None
    for group in sweep.groups:
        for name in group:
            along = [dimension_of(group[0])]
            by_name[dimension_of(name)] = Coordinate(along, sweep.labels(name), _units(every, name))
    diameters = [getattr(point.campaign.wire, "diameter", 0) for point in every]
    # A tube's diameter depends on these keys, and is the same along all other dimensions.
    varies = [
        any(path_of(n)[:2] in (["wire", "chirality"], ["wire", "bond"]) for n in g)
        for g in sweep.groups
    ]
    if all(diameters) and any(varies):
        index: Any = tuple(slice(None) if axis else 0 for axis in varies)
        along = [dimension_of(g[0]) for g, axis in zip(sweep.groups, varies, strict=True) if axis]
        values = np.reshape(diameters, sweep.shape)[index]
        by_name["diameter"] = Coordinate(along, values.tolist(), "nm")
    return by_name


def _units(every: list[Point], name: str) -> str:
    *owners, key = (step for step in path_of(name) if not step.isdigit())
    for path, table in every[0].campaign.tables():
        if re.findall(r"[a-z_]+", path) == owners and table.key(key) in table.key_units():
            return table.key_units()[table.key(key)].symbol or "1"
    return "1"
