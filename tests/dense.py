"""Exported atoms in the π band, solved by a dense inverse. It shares no code with the package."""

from itertools import permutations

import numpy as np
from scipy import constants

from tests.support import self_energy

HOPPING, CUTOFF = -2.7, 1.9
FLUX = constants.e / constants.hbar * 1e-20  # radians for each T Å²
BOHR_MAGNETON = constants.value("Bohr magneton in eV/T")


class Exported:
    def __init__(self, atoms, campaign, overlap):
        self._overlap = overlap
        self._field = np.array(campaign.field.magnetic if campaign.field else (0, 0, 0), float)
        has_spin = campaign.field and campaign.field.zeeman
        split = BOHR_MAGNETON * np.linalg.norm(self._field)
        self._spins = (-split, split) if has_spin else (0.0,)
        places, arrays, info = atoms.positions, atoms.arrays, atoms.info
        h, s = self._blocks(places, places)
        if "coupling_label" in arrays:
            partners = arrays["coupling_partners"]
            for i, k in zip(*np.nonzero(partners), strict=True):
                (j,) = np.flatnonzero(arrays["coupling_label"] == partners[i, k])
                for matrix, name in ((h, "coupling_h"), (s, "coupling_s")):
                    matrix[[i, j], [j, i]] *= arrays[name][i, k]
        smooth = arrays.get("smooth_potential", np.zeros(len(atoms)))
        self._h, self._s = h + np.diag(arrays["onsite"]) + s * (smooth + smooth[:, None]) / 2, s
        self._h = self._h - 0.5j * np.diag(widths := arrays.get("broadening", 0 * smooth))
        is_left = places[:, 2] < info.get("wire_start", 0)
        self._metals = [widths * is_left, widths * ~is_left]
        if "arm" in arrays:
            counts, vectors = info["lead_atoms"], info["lead_vectors"].reshape(-1, 3)
            ends = [np.flatnonzero(arrays["arm"] == i)[-n:] for i, n in enumerate(counts)]
            self.pairs = list(permutations(range(len(ends)), 2))
        else:
            every, count = np.arange(len(atoms)), info["lead_atoms"]
            ends, vectors = (
                (every[:count], every[-count:]),
                np.outer([-1, 1], [0, 0, info["period"]]),
            )
            self.pairs = [(1, 0)]
        shifts = (arrays["onsite"] + smooth)[[own[0] for own in ends]]
        self._leads = [
            (own, self._lead(places[own], x), shift)
            for own, x, shift in zip(ends, vectors, shifts, strict=True)
        ]

    def _blocks(self, left, right):
        """H and S, with the Peierls phases of the symmetric gauge."""
        distances = np.linalg.norm(left[:, None] - right, axis=2)
        phases = np.exp(0.5j * FLUX * np.cross(left[:, None], right) @ self._field)
        bonds = ((distances > 0.1) & (distances < CUTOFF)) * phases
        return HOPPING * bonds, self._overlap * bonds + (distances < 0.1)

    def _lead(self, places, vector):
        """In the gauge that repeats along it, and is the symmetric one on its first layer."""
        h1, s1 = self._blocks(places, places + vector)
        gauge = np.exp(0.5j * FLUX * np.cross(places, vector) @ self._field)
        return *self._blocks(places, places), h1 * gauge, s1 * gauge

    def _green(self, energy):
        matrix, ends, gammas = energy * self._s - self._h, [], []
        for side, (end, blocks, shift) in enumerate(self._leads):
            if side < 2 and (widths := self._metals[side]).any():
                end, sigma = np.flatnonzero(widths), -0.5j * np.diag(widths[widths > 0])
            else:
                matrix[np.ix_(end, end)] -= (sigma := self_energy(*blocks, energy - shift))
            gammas.append(1j * (sigma - sigma.conj().T))
            ends.append(end)
        return np.linalg.inv(matrix), ends, gammas

    def local(self, energy, eigenchannel=None):
        """The density from the left, the currents from row to column, and the density of states."""
        parts = []
        for own in (energy + split for split in self._spins):
            green, (left, right), gammas = self._green(own)
            widths, states = np.linalg.eigh(gammas[0])
            waves = green[:, left] @ states * np.sqrt(widths.clip(0))
            if eigenchannel:
                passing = waves[right].conj().T @ gammas[1] @ waves[right]
                waves = waves @ np.linalg.eigh(passing)[1][:, [-eigenchannel]]
            products = waves.conj() @ waves.T
            currents = 2 * (products * (own * self._s - self._h)).imag
            parts.append([products.diagonal().real / 2, currents, -green.diagonal().imag])
        density, currents, states = map(sum, zip(*parts, strict=True))
        return density / np.pi, currents, states / np.pi

    def eigenvalues(self, energy, pairs=None):
        """Of t† t, falling, for each (target, source)."""
        found = {pair: [] for pair in pairs or self.pairs}
        for own in (energy + split for split in self._spins):
            green, ends, gammas = self._green(own)
            for (a, b), values in found.items():
                g = green[np.ix_(ends[a], ends[b])]
                values += list(np.linalg.eigvals(gammas[a] @ g @ gammas[b] @ g.conj().T).real)
        return {pair: np.sort(values)[::-1] for pair, values in found.items()}
