"""Reading a user's structure, in any format that ASE reads without unpickling."""

import tempfile
import warnings
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.io.formats import filetype, ioformats

from ensemble import text
from ensemble.blocks import Array
from ensemble.errors import InputError
from ensemble.structures.bonds import bonded_to
from ensemble.structures.lattice import bare, moved

AXES = {"x": 0, "y": 1, "z": 2, "a": 0, "b": 1, "c": 2}
_COMPRESSED = (".gz", ".bz2", ".xz")
_UNSAFE_FORMATS = ("bundletrajectory", "gpw", "py")


def read_structure(path: Path) -> Atoms:
    """The last frame. Its `onsite` column, in eV, is zero if the file has none."""
    raw = text.read_bytes(path)
    if not raw.strip():
        raise InputError(f"{path} is empty. Give a structure file, such as extended XYZ.")
    is_binary = path.suffix.lower() in _COMPRESSED or "\0" in text.decode(raw[:4096])
    if not is_binary and not raw.startswith((b"- of Ulm", b"AFFormat")):
        raw = _tidied(text.decode(raw), path).encode("ascii", "replace")
    # ASE reads meaning into names ("a@1", "postgres..."), so it only sees one of our choosing.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder) / path.name.replace("@", "_")
        copy.write_bytes(raw)
        try:
            kind = filetype(str(copy))
            if kind in _UNSAFE_FORMATS or kind not in ioformats:
                raise ValueError(f"the format '{kind}' is not supported")
            atoms = ase.io.read(copy, format=kind, index=-1, parallel=False)
        except Exception as error:  # each of ASE's readers fails in its own way
            cause = f"{type(error).__name__}: {error}".replace(str(copy), path.name)
            raise InputError(
                f"{path} cannot be read as a structure ({cause[:300]}). Check that it is whole, "
                "that its ending names its format, and that decimals have a point."
            ) from None
    onsite = atoms.arrays.setdefault("onsite", np.zeros(len(atoms)))
    numbers = (atoms.positions, atoms.cell[:], onsite)
    if not len(atoms) or not all(x.dtype.kind in "fi" and np.isfinite(x).all() for x in numbers):
        raise InputError(f"{path} has no atoms, or a value that is not a finite number. Mend it.")
    return atoms


def _tidied(content: str, path: Path) -> str:
    content = content.replace("\u00a0", " ").replace("\u2212", "-").rstrip() + "\n"
    if path.suffix.lower() not in (".xyz", ".extxyz"):
        return content
    # ASE stops at a blank line, and would lose a header's cell to typographic quotes.
    return content.lstrip().replace("\u201c", '"').replace("\u201d", '"')


def periodic_vector(atoms: Atoms, source: str, axis: str | None = None) -> Array | None:
    """The cell vector along the wire: the named one, the only periodic one, or the bonded one."""
    if axis is not None:
        vector = atoms.cell[AXES[axis]]
        return vector if vector.any() else None
    vectors = [v for v, periodic in zip(atoms.cell, atoms.pbc, strict=True) if periodic and v.any()]
    if len(vectors) != 1:
        plain = bare(atoms.numbers, atoms.positions)
        vectors = [
            v
            for v in vectors or [v for v in atoms.cell if v.any()]
            if len(bonded_to(plain, moved(plain, np.eye(3), v)))
        ]
    if len(vectors) > 1:
        raise InputError(
            f"{source} is bonded along {len(vectors)} cell vectors, so it is not a wire. Add "
            "vacuum around it, or name the direction with `axis`."
        )
    return vectors[0] if vectors else None


def rotation_onto_z(vector: Array) -> Array:
    """The shortest rotation that takes `vector` to +z."""
    unit = vector / np.linalg.norm(vector)
    if unit[2] < 0:
        half_turn = np.diag([1.0, -1.0, -1.0])
        return rotation_onto_z(half_turn @ unit) @ half_turn
    cross = np.array([[0, 0, -unit[0]], [0, 0, -unit[1]], [unit[0], unit[1], 0]])
    return np.eye(3) + cross + cross @ cross / (1 + unit[2])
