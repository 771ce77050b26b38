"""Transmission through one device."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import xarray as xr
from ase import Atoms
from pydantic import ValidationError

from ensemble.attributes import described
from ensemble.campaign.tables import Bond, Distinct, Energy, ModelTable
from ensemble.device.sources import Device, from_atoms, from_matrices
from ensemble.errors import InputError
from ensemble.settings import Listed, Number, Table, choice, explained
from ensemble.structures.files import read_structure
from ensemble.threads import one_thread
from ensemble.transport.device import examine


class _Request(Table):
    energies: Annotated[tuple[Energy, ...], Listed, Distinct]
    model: ModelTable
    bond: Bond = 1.42
    fermi_energy: Number | None = None


def transmit(
    structure: Atoms | Mapping[str, Any] | str | Path,
    energies: Any,
    *,
    model: str | Mapping[str, Any] | None = None,
    lead: Atoms | str | Path | None = None,
    fermi_energy: float | None = None,
    density: bool = False,
) -> xr.Dataset:
    """ln T, the transmission eigenvalues and the Fano factor of one device: see docs/device.md.

    `structure` is atoms, a structure file, or matrices (a mapping, or an .npz file). `energies`
    are in eV from the Fermi level. `model` is "pi", "dftb", or the keys of a campaign's [model]
    and `bond`. `lead` is the ideal unit cell, unless the structure's header describes it.
    `density` adds the local density of states.
    """
    given = {"kind": model} if isinstance(model, str) else dict(model or {})
    path = Path(structure) if isinstance(structure, str | Path) else None
    if isinstance(structure, Mapping) or (path and path.suffix.lower() == ".npz"):
        if given or lead is not None:
            raise InputError(
                "Matrices bring their own Hamiltonian and lead. Leave out model and lead."
            )
        request = _request(energies, {}, {}, fermi_energy)
        with one_thread():
            device = from_matrices(path or structure)  # type: ignore[arg-type]
    else:
        atoms = read_structure(path) if path else structure
        if not isinstance(atoms, Atoms) or not len(atoms):
            raise InputError(f"{structure!r:.60} is no structure. Give atoms, a file, or matrices.")
        request = _request(energies, given, atoms.info, fermi_energy)
        with one_thread():
            device = from_atoms(
                atoms, lead, request.model, request.bond, str(path or "The structure")
            )
    fermi = device.fermi_energy if request.fermi_energy is None else request.fermi_energy
    with one_thread():
        return _solved(device, np.array(request.energies), fermi, density)


def _request(
    energies: Any, given: dict[str, Any], header: dict[str, Any], fermi: float | None
) -> _Request:
    """An exported structure names its model. That serves for all that the user does not say."""
    known = {
        key.removeprefix("model_"): value
        for key, value in header.items()
        if key.startswith("model_")
    }
    kind = choice(given.get("kind", "dftb" if "parameters" in given else known.get("kind")))
    table = (known if known.get("kind") == kind else {}) | given | ({"kind": kind} if kind else {})
    if fermi is None and known and table == known:
        fermi = header.get("fermi_energy")
    bond = table.pop("bond", 1.42)
    try:
        return _Request.model_validate(
            {"energies": energies, "model": table, "bond": bond, "fermi_energy": fermi}
        )
    except ValidationError as error:
        raise explained(error, "transmit") from None


def _solved(device: Device, energies: Any, fermi: float, density: bool) -> xr.Dataset:
    channels, rows, densities = [], [], []
    for energy in energies:
        detail = examine(
            device.wire, device.realization, fermi + energy, device.trailing if density else None
        )
        rows.append((detail.log_transmission, detail.fano_factor, detail.step))
        channels.append(np.exp(detail.log_eigenvalues))
        if detail.density is not None:
            densities.append(np.bincount(device.places + 1, detail.density)[1:])
    eigenvalues = np.zeros((len(energies), max(map(len, channels))))
    for row, own in zip(eigenvalues, channels, strict=True):
        row[: len(own)] = own
    logs, fano, steps = np.transpose(rows)
    result = xr.Dataset(
        {
            "log_transmission": ("energy", logs, described("ln T")),
            "transmission": ("energy", np.exp(logs), described("transmission")),
            "channels": (
                "energy",
                list(map(len, channels)),
                described("open channels of the lead"),
            ),
            "energy_step": ("energy", steps, described("step aside from a singular energy", "eV")),
            "fano_factor": ("energy", fano, described("Fano factor")),
            "eigenvalue": (
                ("energy", "channel"),
                eigenvalues,
                described("transmission eigenvalues"),
            ),
        },
        {"energy": ("energy", energies, described("energy from the Fermi level", "eV"))},
        {"fermi_energy": fermi},
    )
    if density:
        along = "orbital" if device.positions is None else "position"
        result["density_of_states"] = (
            ("energy", along),
            densities,
            described("local density of states, per spin", "1/eV"),
        )
        if device.positions is not None:
            result.coords[along] = (along, device.positions, described("middle of the layer", "nm"))
    return result
