"""A defect that was computed by itself stands for one in the wire only if its ends are ideal."""

from dataclasses import replace

import numpy as np

from ensemble.core.blocks import Array, largest
from ensemble.errors import InputError
from ensemble.models.matrices import DefectCells, IdealCell


def has_ideal_ends(defect: DefectCells) -> bool:
    """Whether its first and last orbitals are meant to be those of ideal cells."""
    return defect.seam is not None or (defect.left is None and defect.cells >= 3)


def aligned(defect: DefectCells, ideal: IdealCell) -> tuple[DefectCells, float]:
    """With its energy zero moved until its end cells best match the ideal one, and the shift."""
    if defect.left is not None or defect.cells < 3:
        raise InputError(
            f"The defect {defect.label} has no ideal end cells to align by. Give three cells "
            "or more without h_left and h_right, or set align = false."
        )
    n = ideal.size
    h, s = np.array([defect.onsite[:, :n, :n], defect.onsite[:, -n:, -n:]]).transpose(1, 0, 2, 3)
    shift = -float((np.vdot(s, h - ideal.onsite[0]) / np.vdot(s, s)).real)

    def moved(pair: Array) -> Array:
        return np.array([pair[0] + shift * pair[1], pair[1]])

    seam = None if defect.seam is None else moved(defect.seam)
    return replace(defect, onsite=moved(defect.onsite), seam=seam), shift


def alternatives(defect: DefectCells, ideal: IdealCell) -> tuple[list[DefectCells], float]:
    """Other ways to join it to the wire, which all agree if its ends are ideal.

    One has the ideal wire in place of its end layers. Two more take the coupling that crosses its
    supercell's boundary for the way in, and for the way out. Also gives the largest difference
    in H, in eV.
    """
    layer, size, link = ideal.link.shape[1], defect.onsite.shape[1], ideal.link
    onsite = defect.onsite.astype(np.result_type(defect.onsite, link))
    onsite[:, :layer, :layer] = onsite[:, -layer:, -layer:] = ideal.stretch(len(ideal.couplings))
    if size > 2 * layer and defect.cells >= 3 * len(ideal.couplings):
        onsite[:, :layer, -layer:] = onsite[:, -layer:, :layer] = 0
    if defect.ideal_inward is not None:
        ends = np.r_[:layer, size - layer : size]
        onsite[:, ends, layer:-layer] = defect.ideal_inward
        onsite[:, layer:-layer, ends] = defect.ideal_inward.conj().transpose(0, 2, 1)
    found, difference = [replace(defect, onsite=onsite)], largest((onsite - defect.onsite)[0])
    if defect.seam is not None:
        difference = max(difference, largest((defect.seam - link)[0]))
        for entering, leaving in ((defect.seam, link), (link, defect.seam)):
            left = np.pad(entering, ((0, 0), (0, 0), (0, size - layer)))
            right = np.pad(leaving, ((0, 0), (size - layer, 0), (0, 0)))
            found.append(replace(defect, left=left, right=right))
    return found, difference
