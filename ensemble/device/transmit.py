"""Transmission through one device."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from ase import Atoms

from ensemble._util.threads import one_thread
from ensemble.core.attributes import described
from ensemble.core.blocks import Array
from ensemble.core.draws import Batch, Draws
from ensemble.core.scattering import Fallback, Scattering
from ensemble.device.atoms import from_atoms
from ensemble.device.device import Device
from ensemble.device.local import local_variables
from ensemble.device.matrices import from_arrays, from_files, holds_matrices
from ensemble.device.request import Request, checked, contacts_in
from ensemble.errors import WARNING, EnsembleWarning, InputError
from ensemble.observables import EIGENVALUES, OBSERVABLES
from ensemble.observables.base import Observable
from ensemble.spec.files import is_npz
from ensemble.transport.local import density_of_states, flow
from ensemble.transport.solver import NUDGES, PROMISED, Problem, solver_at

log = logging.getLogger("ensemble")


def transmit(
    structure: Atoms | Mapping[str, Any] | str | Path,
    energies: Any,
    *,
    model: str | Mapping[str, Any] | None = None,
    lead: Atoms | str | Path | None = None,
    fermi_energy: float | str | None = None,
    density: bool = False,
    format: str | None = None,
    elements: str | Sequence[str] | Mapping[Any, str] | None = None,
    units: str | None = None,
    axis: str | None = None,
    period: float | str | None = None,
    k: Sequence[float] | None = None,
    threshold: float | str | None = None,
    align: bool | None = None,
    field: Any = None,
    contacts: Mapping[str, Any] | str | Path | None = None,
    local: bool = False,
    eigenchannel: int | None = None,
) -> xr.Dataset:
    """ln T, the transmission eigenvalues and the Fano factor of one device: see docs/device.md.

    `structure` is atoms, a structure file, or matrices (a mapping, an .npz file, or a file of
    SIESTA or Wannier90). `energies` are in eV from the Fermi level. `model` is "pi", "dftb", or the
    keys of a campaign's [model] and `bond`. `lead` is the ideal unit cell, unless the structure's
    header describes it. `density` adds the local density of states. `field` is [Bx, By, Bz] in T,
    or the keys of a campaign's [field], and `contacts` has those of its [contacts], or names a
    file with that table. `local` adds each atom's density and each bond's current, of all waves
    from the left or of one `eigenchannel`, from 1. The other keywords say how to read the files,
    and mean what they do in a campaign.
    """
    request = checked(
        Request,
        energies=energies,
        fermi_energy=fermi_energy,
        format=format,
        elements=elements,
        units=units,
        axis=axis,
        period=period,
        k=k,
        threshold=threshold,
        align=align,
        field=field if field is None or isinstance(field, Mapping) else {"magnetic": field},
        contacts=contacts_in(Path(contacts)) if isinstance(contacts, str | Path) else contacts,
        density=bool(density),
        local=bool(local),
        eigenchannel=eigenchannel,
    )
    if not local:
        request.refuse_options("a calculation without local currents", "eigenchannel")
    given = {"kind": model} if isinstance(model, str) else dict(model or {})
    with one_thread():
        device = _device(
            Path(structure) if isinstance(structure, str) else structure, lead, given, request
        )
        if request.fermi_energy is not None:
            device = replace(device, fermi_energy=request.fermi_energy)
        if (table := request.contacts or device.contacts) and not table.are_ideal:
            device = device.between(table)
        for note in device.notes:
            if note.startswith(WARNING):
                warnings.warn(note.removeprefix(WARNING), EnsembleWarning, stacklevel=2)
            else:
                log.info("%s", note)
        return solved(device, request)


def _device(structure: Any, lead: Any, model: dict[str, Any], request: Request) -> Device:
    lead = Path(lead) if isinstance(lead, str) else lead
    has_matrices = [isinstance(x, Path) and holds_matrices(x) for x in (structure, lead)]
    is_arrays = isinstance(structure, Mapping)
    if not (is_arrays or any(has_matrices)):
        return from_atoms(structure, lead, model, request)
    request.refuse_options("matrices", "format", "elements", "units")
    if model or (is_arrays and lead is not None):
        raise InputError("Matrices bring their own Hamiltonian and lead. Leave out model and lead.")
    if is_arrays or (lead is None and is_npz(structure)):
        return from_arrays(structure, request)
    if not has_matrices[0] or (lead is not None and not has_matrices[1]):
        raise InputError("Give the device and its lead both as matrices, or both as atoms.")
    return from_files(structure, lead, request)


def solved(device: Device, request: Request) -> xr.Dataset:
    energies, fermi = np.array(request.energies), device.fermi_energy
    gather = partial(flow, sites=device.atoms, count=device.atom_count)
    eigenchannel = request.eigenchannel and request.eigenchannel - 1
    counts, trailing = np.array([[len(device.realization.gaps)]]), np.array([[device.trailing]])
    problem = Problem([device.wire], potentials=(device.potential,))
    draws = Draws(Batch.of(device.realization), counts, trailing)
    results, steps, densities, flows, channels = [], [], [], [], []
    for energy in energies:
        solver = solver_at(problem, fermi + energy, "modes")
        results.append(solver.solve([draws], amplitudes=True))
        used = solver.nearby if results[-1].fallback[0] == Fallback.ENERGY_OFFSET else solver
        if solver.arms[0].is_near_bound_states:
            _check_rounding(problem, draws, fermi, energy, results[-1].log_transmission.item())
        steps.append(used.offset)
        channels.append(int(solver.channels))
        if request.density:
            weights = used.inside(draws, density_of_states) if used.ranks else 0 * device.places
            densities.append(np.bincount(device.places + 1, weights)[1:])
        if request.local:
            flows.append(used.inside(draws, gather, eigenchannel) if used.ranks else gather(()))
    logs = np.array([result.log_transmission.item() for result in results])
    observed = {
        observable.variable: _observed(observable, results) for observable in OBSERVABLES.values()
    }
    eigenvalues = np.nan_to_num(np.exp(observed[EIGENVALUES.variable][1]))
    result = xr.Dataset(
        {
            "log_transmission": ("energy", logs, described("ln T")),
            "transmission": ("energy", np.exp(logs), described("transmission")),
            "conductance": (
                "energy",
                np.exp(logs) * device.spin_degeneracy / 2,
                described("conductance", "2e²/h"),
            ),
            "channels": (
                "energy",
                channels,
                described("open channels of the lead"),
            ),
            "energy_step": ("energy", steps, described("offset from a singular energy", "eV")),
            "eigenvalue": (
                ("energy", "channel"),
                eigenvalues,
                described("transmission eigenvalues"),
            ),
            **observed,
        },
        {"energy": ("energy", energies, described("energy from the Fermi level", "eV"))},
        {"fermi_energy": fermi, "spin_degeneracy": device.spin_degeneracy},
    )
    if request.local:
        result = result.merge(local_variables(device, flows, _passing(result, eigenchannel)))
    if request.density:
        spins = "per spin" if device.spin_degeneracy == 2 else "of both spins"
        along = "orbital" if device.positions is None else "position"
        result["density_of_states"] = (
            ("energy", along),
            densities,
            described(f"local density of states, {spins}", "1/eV"),
        )
        if device.positions is not None:
            result.coords[along] = (along, device.positions, described("middle of the layer", "nm"))
    return result


def _check_rounding(
    problem: Problem, draws: Draws, fermi: float, energy: float, log: float
) -> None:
    solvers = (solver_at(problem, fermi + energy + step, "modes") for step in NUDGES)
    others = [solver.solve([draws]).log_transmission.item() for solver in solvers]
    scatter = max((abs(other - log) for other in others if other != log), default=0.0)
    if scatter > PROMISED * max(1, abs(log)):
        warnings.warn(
            f"At {energy:g} eV, rounding changes ln T = {log:.4g} by about {scatter:.1g}: missing "
            "atoms block the wire at this very energy. Move it by 1 meV.",
            EnsembleWarning,
            stacklevel=4,
        )


def _passing(result: xr.Dataset, eigenchannel: int | None) -> Array:
    if eigenchannel is None:
        return result.transmission.values
    if eigenchannel >= (most := result.sizes["channel"]):
        raise InputError(
            f"There is no eigenchannel {eigenchannel + 1}: at most {most} are open. Lower it."
        )
    return result.eigenvalue.values[:, eigenchannel]


def _observed(observable: Observable, results: list[Scattering]) -> tuple[Any, ...]:
    """Along the energies. A channel that is not open has NaN."""
    values = [observable.value(result)[0, 0] for result in results]
    if observable.by_channel:
        most = max(map(len, values))
        values = [np.pad(value, (0, most - len(value)), constant_values=np.nan) for value in values]
    about = described(observable.long_name, observable.units)
    return ("energy", "channel")[: 1 + observable.by_channel], np.array(values), about
