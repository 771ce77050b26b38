"""The commands for one wire: a given structure, or a stored realization."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ensemble
from ensemble.cli.arguments import numbers, writing
from ensemble.cli.stores import Store
from ensemble.core.quantities import ELECTRONVOLT, NANOMETRE, NO_UNIT, TESLA

AtomsFile = Annotated[Path | None, Option(help="An .extxyz file for the currents and the density.")]
Eigenchannel = Annotated[int | None, Option(help="For those: only this one, from 1.")]
Window = Annotated[str | None, Option(help="START,STOP of the maps in nm. Default: chosen.")]


def transmit(
    structure: Annotated[
        Path, Argument(help="A structure file, or matrices: .npz, SIESTA's or Wannier90's.")
    ],
    energies: Annotated[str, Option(help="In eV from the Fermi level: 0.1,0.6 or -1:1:201.")] = "0",
    model: Annotated[str | None, Option(help="pi or dftb. Default: the header's, or pi.")] = None,
    lead: Annotated[
        Path | None, Option(help="The ideal unit cell, if the header has none.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A CSV file. Default: print.")
    ] = None,
    eigenvalues: Annotated[
        bool, Option("--eigenvalues", help="Add transmission eigenvalues.")
    ] = False,
    fano: Annotated[bool, Option("--fano", help="Add the Fano factor.")] = False,
    ldos: Annotated[Path | None, Option(help="A CSV file for the local density of states.")] = None,
    plot: Annotated[Path | None, Option(help="A .png, .svg or .pdf file.")] = None,
    parameters: Annotated[str | None, Option(help="For dftb: a known set, or a folder.")] = None,
    cutoff: Annotated[str | None, Option(help="In Å.")] = None,
    charges: Annotated[str | None, Option(help="For dftb: none, dftb2 or dftb3.")] = None,
    hopping: Annotated[str | None, Option(help="For pi, in eV.")] = None,
    decay: Annotated[
        float | None, Option(help="For pi: how the hopping falls with distance.")
    ] = None,
    bond: Annotated[str | None, Option(help="For pi, in Å.")] = None,
    fermi_energy: Annotated[str | None, Option(help="In eV. Default: the lead's.")] = None,
    format: Annotated[str | None, Option(help="Such as lammps-data. Default: recognized.")] = None,
    elements: Annotated[str | None, Option(help="By atom type, C,H, or by name, CA=C.")] = None,
    units: Annotated[str | None, Option(help="Of lengths: angstrom, bohr, nm or pm.")] = None,
    axis: Annotated[str | None, Option(help="The lead's cell vector: a, b or c.")] = None,
    period: Annotated[str | None, Option(help="In Å, for a lead with no cell.")] = None,
    k: Annotated[str | None, Option(help="For matrices: the transverse k, as in 0,0.25,0.")] = None,
    threshold: Annotated[
        str | None, Option(help="For matrices: cut farther couplings that are smaller, in eV.")
    ] = None,
    align: Annotated[
        bool | None, Option(help="For matrices: match the energy zeros by the end cells.")
    ] = None,
    magnetic: Annotated[
        str | None, Option(help="In T: 0,5,0, or one number along the wire. Default: the header's.")
    ] = None,
    zeeman: Annotated[bool | None, Option(help="Add the field's Zeeman energy.")] = None,
    contacts: Annotated[
        Path | None, Option(help="A TOML file with a table \\[contacts], such as a campaign.")
    ] = None,
    picture: Annotated[
        Path | None, Option(help="A figure of the currents and the density.")
    ] = None,
    atoms: AtomsFile = None,
    eigenchannel: Eigenchannel = None,
    window: Window = None,
) -> None:
    """Compute the transmission through one given structure."""
    from ensemble.device.output import density_table, energy_table, save_figure
    from ensemble.execution.progress import reporting

    table = {
        "kind": model,
        "parameters": parameters,
        "cutoff": cutoff,
        "charges": charges,
        "hopping": hopping,
        "decay": decay,
        "bond": bond,
    }
    field = {"magnetic": numbers(magnetic, "--magnetic", TESLA), "zeeman": zeeman}
    with reporting(), ExitStack() as stack:
        # First, so that a place that cannot be written costs no time.
        table_file, density_file, figure_file, *local_files = (
            path and stack.enter_context(writing(path, structure, lead))
            for path in (output, ldos, plot, picture, atoms)
        )
        result = ensemble.transmit(
            structure,
            numbers(energies, "--energies", ELECTRONVOLT),
            model={key: value for key, value in table.items() if value is not None},
            lead=lead,
            fermi_energy=fermi_energy,
            density=ldos is not None,
            format=format,
            elements=elements,
            units=units,
            axis=axis,
            period=period,
            k=numbers(k, "--k", NO_UNIT),
            threshold=threshold,
            align=align,
            field={key: value for key, value in field.items() if value is not None},
            contacts=contacts,
            local=bool(picture or atoms),
            eigenchannel=eigenchannel,
        )
        energy_table(result, eigenvalues, fano).to_csv(table_file or sys.stdout, index=False)
        if density_file:
            density_table(result).to_csv(density_file, index=False)
        if figure_file:
            save_figure(result, figure_file)
        _write_local(result, local_files, window)


def picture(
    store: Store,
    output: Annotated[Path, Option("--output", "-o", help="A .png, .svg or .pdf file.")] = Path(
        "picture.png"
    ),
    realization: Annotated[str, Option(help="An index, or best, median or worst.")] = "median",
    energy: Annotated[str, Option(help="In eV from the Fermi level, or resonance.")] = "resonance",
    length: Annotated[str | None, Option(help="Only the first part, in nm. Default: all.")] = None,
    gate_voltage: Annotated[str | None, Option(help="In V, with a gate.")] = None,
    atoms: AtomsFile = None,
    eigenchannel: Eigenchannel = None,
    window: Window = None,
) -> None:
    """Draw where the current flows in one stored wire."""
    from ensemble.execution.progress import reporting

    with reporting(), ExitStack() as stack:
        files = [path and stack.enter_context(writing(path)) for path in (output, atoms)]
        result = ensemble.picture(
            store,
            realization,
            energy=energy,
            length=length,
            eigenchannel=eigenchannel,
            gate_voltage=gate_voltage,
        )
        _write_local(result, files, window)
    print(f"Wrote {output}{f' and {atoms}' if atoms else ''}.")


def _write_local(result: Any, files: list[Path | None], window: str | None) -> None:
    from ensemble.device.output import save_picture, write_atoms

    figure_file, atoms_file = files
    if figure_file:
        save_picture(result, figure_file, numbers(window, "--window", NANOMETRE))
    if atoms_file:
        write_atoms(result, atoms_file)
