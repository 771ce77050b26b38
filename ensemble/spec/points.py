"""The points of a sweep, each a campaign of its own."""

import hashlib
import math
import re
from itertools import product
from typing import Any, NamedTuple

from ensemble.errors import InputError
from ensemble.spec.campaign import Campaign, source_of, validated
from ensemble.spec.sweep import SWEPT

MOST_POINTS = 1000


class Point(NamedTuple):
    campaign: Campaign
    label: str  # "width = 5, count = 10"
    name: str  # of its store. It follows from its values, so that a sweep can gain more of them.


def points(campaign: Campaign) -> list[Point]:
    """With the last key running fastest. A plain campaign is its own only point."""
    sweep = campaign.sweep
    if sweep is None:
        return [Point(campaign, "", "")]
    if (count := math.prod(map(len, sweep.axes.values()))) > MOST_POINTS:
        raise InputError(
            f"{source_of(campaign)}: the sweep has {count:,} points, and the most is "
            f"{MOST_POINTS:,}. Split it."
        )
    found = []
    every = zip(product(*sweep.axes.values()), product(*sweep.coordinates.values()), strict=True)
    for values, coordinates in every:
        label = ", ".join(f"{k} = {v}" for k, v in zip(sweep.axes, coordinates, strict=True))
        tables = _tables_at(campaign, dict(zip(sweep.axes, values, strict=True)))
        own = validated(tables, f"{source_of(campaign)}, at {label}")
        found.append(Point(own, label, _store_name(coordinates, label)))
    return found


def _tables_at(campaign: Campaign, values: dict[str, Any]) -> dict[str, Any]:
    tables = {key: table for key, table in campaign if key != "sweep" and table is not None}
    for key, value in values.items():
        owner = SWEPT[key].partition(".")[0]
        if key == "defect":
            tables[owner] = [value]
        elif key == "orientation":
            tables[owner] = [dict(each) | {key: value} for each in tables[owner]]
        else:
            tables[owner] = dict(tables.get(owner, {})) | {key: value}
    return tables


def _store_name(coordinates: tuple[Any, ...], label: str) -> str:
    readable = re.sub(r"[^A-Za-z0-9.]+", "-", "-".join(map(str, coordinates))).strip("-.")
    return f"{readable[:60]}-{hashlib.sha256(label.encode()).hexdigest()[:6]}"
