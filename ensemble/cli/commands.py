"""The commands. Each is a call of the library, and a print."""

import shlex
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import ensemble
from ensemble.cli.arguments import numbers, selected, writing
from ensemble.errors import InputError, UnfinishedError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Store = Annotated[str, Argument(help="A store: a path or an fsspec URL.")]
Temperatures = Annotated[str | None, Option(help="In K, as in 0,300. Default: the campaign's.")]
Potentials = Annotated[str | None, Option(help="In eV from the Fermi level.")]
FitRange = Annotated[str | None, Option(help="START,STOP in nm. Default: chosen from the data.")]
Select = Annotated[list[str] | None, Option(help="NAME=VALUE, as in energy=0.1. May be repeated.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(ensemble.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Conductance and localization in nanotubes, ribbons and nanowires with random defects."""


@app.command()
def init(
    path: Annotated[
        Path | None, Argument(help="Default: campaign.toml, or the queue's name.")
    ] = None,
    cluster: Annotated[
        str | None, Option(help="Write a profile instead: slurm, pbs, lsf, sge or htcondor.")
    ] = None,
) -> None:
    """Write a commented campaign file, or a cluster profile."""
    package = Path(ensemble.__file__).parent
    source = package / "campaign" / "template.toml"
    command = "ensemble run {}"
    if cluster is not None:
        # An installed package holds the profiles. In a checkout they lie beside it.
        places = (package / "cluster_profiles", package.parent / "cluster")
        profiles = {file.stem: file for place in places for file in place.glob("*.toml")}
        if (cluster := cluster.lower()) not in profiles:
            raise InputError(
                f"--cluster {cluster} is not known. Use one of {', '.join(sorted(profiles))}."
            )
        source = profiles[cluster]
        command = "ensemble run campaign.toml --cluster {}"
    path = path or Path()
    path = path / f"{cluster or 'campaign'}.toml" if path.is_dir() else path
    if path.exists():
        raise InputError(f"{path} exists, and is left as it is. Name another file.")
    with writing(path) as partial:
        partial.write_bytes(source.read_bytes())
    print(f"Wrote {path}. Edit it, then: {command.format(shlex.quote(str(path)))}")


@app.command()
def plan(campaign: Path) -> None:
    """Check a campaign, and estimate its tiles, core-hours, memory and disk."""
    from ensemble.campaign.progress import reporting

    with reporting():
        print(ensemble.plan(campaign))


@app.command()
def run(
    campaign: Annotated[str, Argument(help="A campaign file, or a store to resume as it was.")],
    store: Annotated[
        str | None, Option(help="Default: the campaign's name, ending in .zarr.")
    ] = None,
    workers: Annotated[
        int | None, Option(help="Local workers. Default: one for each core.")
    ] = None,
    cluster: Annotated[
        Path | None, Option(help="A profile, to start workers through a queue.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(help="A running Dask scheduler's address or file.")
    ] = None,
    mpi: Annotated[bool, Option("--mpi", help="Use the ranks of this MPI job.")] = False,
    interface: Annotated[str | None, Option(help="The network interface for --mpi.")] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the plan and the job script only.")
    ] = False,
) -> None:
    """Start or resume a campaign, reduce it, and print and plot the result."""
    if (mpi and (workers or cluster or scheduler)) or (interface and not mpi):
        raise InputError(
            "--mpi goes with --interface, and not with --workers, --cluster or --scheduler."
        )
    try:
        from ensemble.campaign.inspection import stored_campaign

        is_store = "://" in campaign or Path(campaign).is_dir()
        store = store or (
            campaign if is_store else str(Path(campaign).absolute().with_suffix(".zarr"))
        )
        store = store.removeprefix(f"{Path.cwd()}/")
        loaded = stored_campaign(campaign) if is_store else ensemble.Campaign.from_file(campaign)
        if dry_run:
            from ensemble.clusters.profile import Profile

            script = Profile.from_file(cluster).script() if cluster else ""
            print(ensemble.plan(loaded), file=sys.stderr if cluster else sys.stdout)
            print(script)
            return
        with ExitStack() as stack:
            client = scheduler
            if mpi:
                from ensemble.clusters.mpi import mpi_client

                if (client := stack.enter_context(mpi_client(interface))) is None:
                    return
            ensemble.run(loaded, store, client, workers=workers, cluster=cluster)
        _present(store)
    except KeyboardInterrupt as stop:
        from ensemble.campaign.interrupts import Terminated

        command = shlex.join(["ensemble", *sys.argv[1:]])
        print(
            f"\nStopped. Finished tiles are kept. To resume, run the same command:\n  {command}",
            file=sys.stderr,
        )
        raise typer.Exit(143 if isinstance(stop, Terminated) else 130) from None


def _present(store: str) -> None:
    from ensemble.analysis.accessor import save_plot
    from ensemble.analysis.report import report
    from ensemble.store.files import Folder
    from ensemble.store.reading import open_summary

    summary = open_summary(folder := Folder(store))
    print(f"\n{report(summary)}\n\nResults: {store}")
    beside = Path(store).expanduser() if folder.path else Path(folder.location.rpartition("/")[2])
    for kind in ("conductance", "localization_length")[: 1 + ("localization_length" in summary)]:
        path = beside.parent / f"{beside.name.removesuffix('.zarr')}-{kind.partition('_')[0]}.png"
        try:
            with writing(path) as partial:
                save_plot(summary, kind, partial)
            print(f"Plot:    {path}")
        except InputError as error:  # the campaign itself has succeeded
            print(f"Warning: {error}", file=sys.stderr)


@app.command()
def status(store: Store) -> None:
    """Show how far a campaign is, and any tile that failed."""
    is_campaign = store.lower().endswith(".toml")
    print(ensemble.status(Path(store).with_suffix(".zarr") if is_campaign else store))


@app.command()
def verify(
    store: Store,
    samples: Annotated[int, Option(help="Pairs of a realization and an energy to recompute.")] = 5,
    seed: Annotated[
        int | None, Option(help="For the choice of samples. Default: a new one.")
    ] = None,
) -> None:
    """Check every checksum, and recompute a sample with real-space RGF+RDA."""
    print(result := ensemble.verify(store, samples=samples, seed=seed))
    if not result.passed:
        raise UnfinishedError("The store did not pass.")


@app.command()
def export(
    store: Store,
    output: Annotated[Path, Argument(help="An .extxyz file.")],
    realization: Annotated[int, Option(help="Its index, from 0.")] = 0,
) -> None:
    """Write the atoms of one realization."""
    if output.suffix.lower() not in (".extxyz", ".xyz"):
        raise InputError(
            f"{output} must end in .extxyz: other formats lose the lead's description."
        )
    atoms = ensemble.export(store, realization)
    if not atoms.arrays["onsite"].any():
        del atoms.arrays["onsite"]
    with writing(output) as partial, partial.open("w") as file:
        atoms.write(file, format="extxyz")
    print(f"Wrote {len(atoms):,} atoms to {output}.")


def _statistics(
    temperatures: str | None, potentials: str | None, fit_range: str | None
) -> dict[str, Any]:
    given = {
        "temperatures": temperatures,
        "chemical_potentials": potentials,
        "fit_range": fit_range,
    }
    return {
        name: numbers(text, "--" + name.replace("_", "-")) for name, text in given.items() if text
    }


@app.command()
def reduce(
    store: Store,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .csv or .nc (NetCDF) file.")
    ] = None,
    temperatures: Temperatures = None,
    chemical_potentials: Potentials = None,
    fit_range: FitRange = None,
) -> None:
    """Reduce a store, finished or not. Prints a table, and can write the whole summary."""
    from ensemble.analysis.report import report
    from ensemble.analysis.tables import write_summary

    summary = ensemble.reduce(
        ensemble.open(store), **_statistics(temperatures, chemical_potentials, fit_range)
    )
    if output:
        with writing(output) as partial:
            write_summary(summary, partial)
    print(report(summary.compute()) + f"\n\nWrote {output}." * bool(output))


@app.command()
def plot(
    store: Store,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .png, .svg or .pdf file.")
    ] = None,
    kind: Annotated[
        str,
        Option(
            help="conductance, localization-length, running-localization-length, resistance, "
            "seebeck, variance, distribution, defect or bands."
        ),
    ] = "conductance",
    select: Select = None,
    along: Annotated[
        str | None, Option(help="What the localization length is plotted against.")
    ] = None,
    temperatures: Temperatures = None,
    chemical_potentials: Potentials = None,
    fit_range: FitRange = None,
) -> None:
    """Draw one figure."""
    from ensemble.analysis.accessor import save_plot

    options = _statistics(temperatures, chemical_potentials, fit_range) | (
        {"along": along} if along else {}
    )
    output = output or Path(f"{kind}.png")
    with writing(output) as partial:
        save_plot(selected(ensemble.open(store), select or []), kind, partial, **options)
    print(f"Wrote {output}.")


@app.command()
def transmit(
    structure: Annotated[
        Path, Argument(help="A file that ASE reads, or matrices in an .npz file.")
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
    cutoff: Annotated[float | None, Option(help="In Å.")] = None,
    hopping: Annotated[float | None, Option(help="For pi, in eV.")] = None,
    decay: Annotated[
        float | None, Option(help="For pi: how the hopping falls with distance.")
    ] = None,
    bond: Annotated[float | None, Option(help="For pi, in Å.")] = None,
    fermi_energy: Annotated[float | None, Option(help="In eV. Default: the lead's.")] = None,
) -> None:
    """Compute the transmission through one given structure."""
    from ensemble.campaign.progress import reporting
    from ensemble.device.output import density_table, energy_table, save_figure

    table = {
        "kind": model,
        "parameters": parameters,
        "cutoff": cutoff,
        "hopping": hopping,
        "decay": decay,
        "bond": bond,
    }
    with reporting(), ExitStack() as stack:
        # First, so that a place that cannot be written costs no time.
        table_file, density_file, figure_file = (
            path and stack.enter_context(writing(path, structure, lead))
            for path in (output, ldos, plot)
        )
        result = ensemble.transmit(
            structure,
            numbers(energies, "--energies"),
            model={key: value for key, value in table.items() if value is not None},
            lead=lead,
            fermi_energy=fermi_energy,
            density=ldos is not None,
        )
        energy_table(result, eigenvalues, fano).to_csv(table_file or sys.stdout, index=False)
        if density_file:
            density_table(result).to_csv(density_file, index=False)
        if figure_file:
            save_figure(result, figure_file)
