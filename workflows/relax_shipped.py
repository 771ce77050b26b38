"""Make the relaxed divacancies that come with the package, in 3ob: a few minutes on one core."""

from ensemble import Campaign
from ensemble.spec.building import build
from ensemble.structures import relax


def relax_and_ship(jobs: list) -> list:
    results = [relaxation.run(calculator) for relaxation, calculator in jobs]
    for (relaxation, _), result in zip(jobs, results, strict=True):
        relaxation.write(relax.SHIPPED, *result)
        print(f"{relaxation.file_name}: {result[0].units} cells, {len(result[0].atoms)} atoms")
    return results


if __name__ == "__main__":
    for old in relax.SHIPPED.glob("*.extxyz"):
        old.unlink()
    relax.Relaxation.cached = lambda self: None
    for n in (4, 10):
        campaign = Campaign(
            wire={"chirality": (n, n)},
            defects={"kind": "divacancy", "relax": "dftb"},
            disorder={"cells": 100, "count": 1},
        )
        build(campaign, relax_and_ship)
