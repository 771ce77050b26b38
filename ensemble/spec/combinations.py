"""The features that cannot combine. All others do. docs/campaign.md lists them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from ensemble.analysis.options import DOPANTS
from ensemble.disorder.terms.alloy import Alloy
from ensemble.spec.tables import AUTO

if TYPE_CHECKING:
    from ensemble.spec.campaign import Campaign


class Feature(NamedTuple):
    name: str
    is_in: Callable[["Campaign"], object]


def _term(name: str, trait: str) -> Feature:
    return Feature(name, lambda c: any(getattr(term, trait) for term in c.disorder.terms or ()))


def _alloys(campaign: "Campaign") -> list[Alloy]:
    """Those of an element."""
    return [x for x in campaign.disorder.terms or () if isinstance(x, Alloy) and x.element]


JUNCTION = Feature("a junction", lambda c: c.junction)
MATRICES = Feature("a wire of matrices", lambda c: not c.body.has_atoms)
IMPORTED = Feature("a crystal from SIESTA or Wannier90", lambda c: c.body.own_model)
SIDES = Feature("a wire with periodic sides", lambda c: c.body.has_periodic_sides)
MODEL = Feature("`[model]`", lambda c: c.model != type(c).model_fields["model"].default)
PHASES = Feature(
    "a field's phases", lambda c: c.field and c.field.orbital and any(c.field.magnetic)
)
ROUGH = Feature(
    "a rough edge", lambda c: any(x.kind == "rough-edge" for x in c.disorder.terms or ())
)
RELAX = Feature(
    "`relax`", lambda c: any(getattr(x, "relax", None) not in (None, "none") for _, x in c.tables())
)
CHARGES = Feature("`model.charges`", lambda c: c.model.has_charges)
SCREENED_ALLOY = Feature(
    "an alloy's `element` with charges", lambda c: c.model.has_charges and _alloys(c)
)
AUTO_LENGTH = Feature('`length = "auto"`', lambda c: c.disorder.length == AUTO)
EVERY_DEFECT = Feature('`lengths = "every-defect"`', lambda c: c.sampling.lengths == "every-defect")
INELASTIC = Feature("`[inelastic]`", lambda c: c.inelastic)
CONTACTS = Feature("`[contacts]`", lambda c: c.has_contacts)
OWN_CONTACT = Feature(
    "a contact of matrices",
    lambda c: c.contacts and any(x.kind == "matrices" for x in c.contacts.sides),
)
GATE = Feature("`[gate]`", lambda c: c.gate)
DENSITIES = Feature("`carrier_densities`", lambda c: c.statistics.carrier_densities)
RARE_WIRES = Feature("`rare_wires`", lambda c: c.sampling.rare_wires)
RESOLVED = Feature('`thermal = "resolved"`', lambda c: c.sampling.thermal == "resolved")
PROFILE = Feature("a `profile`", lambda c: c.disorder.profile)
TARGET_ERROR = Feature("`target_error`", lambda c: c.sampling.target_error)
OBSERVABLES = Feature("`observables`", lambda c: c.sampling.observables)
PHONONS = Feature("a model of phonons", lambda c: c.has_phonons)

# The two features, the cause and the remedy.
REFUSED = (
    (JUNCTION, TARGET_ERROR, "a junction has no ξ. Give a number of realizations"),
    (JUNCTION, AUTO_LENGTH, "a junction has no ξ. Give a length"),
    (JUNCTION, EVERY_DEFECT, "each arm has its own defects. Give a number of lengths"),
    (
        JUNCTION,
        CHARGES,
        "charges are made self-consistent between two leads of one wire, which the centre does not "
        "have. Remove model.charges",
    ),
    (
        Feature(
            "a rough edge, or another term that adds atoms and is no alloy",
            lambda c: any(x.adds_atoms and x.kind != "alloy" for x in c.disorder.terms or ()),
        ),
        CHARGES,
        "charges are made self-consistent for lone defects and dopants. Remove model.charges",
    ),
    (
        SCREENED_ALLOY,
        Feature(
            'its `onsite`, or `smooth = "diagonal"`',
            lambda c: c.disorder.smooth == "diagonal" or any(x.onsite for x in _alloys(c)),
        ),
        "the charges give its potential. Remove that key",
    ),
    (
        SCREENED_ALLOY,
        Feature(f'`carrier_densities = "{DOPANTS}"`', lambda c: DENSITIES.is_in(c) == DOPANTS),
        "its potentials lower the bands until they hold the dopants' electrons, which would then "
        "count twice. Remove carrier_densities",
    ),
    (
        Feature("`neutral_defects`", lambda c: c.model.keeps_defects_neutral),
        Feature(
            f'an alloy\'s `element`, or `carrier_densities = "{DOPANTS}"`',
            lambda c: _alloys(c) or DENSITIES.is_in(c) == DOPANTS,
        ),
        "those give the dopants' electrons to the bands, and a neutral dopant keeps its own. "
        "Remove one of them",
    ),
    (
        RARE_WIRES,
        Feature(
            "a disorder `function`", lambda c: not all(x.continues for x in c.disorder.terms or ())
        ),
        "a copied wire needs its rest drawn afresh, and a function draws the whole wire at once. "
        "Remove one of them",
    ),
    (JUNCTION, INELASTIC, "its reservoirs lie along one wire. Run one arm as a wire"),
    (
        INELASTIC,
        RARE_WIRES,
        "populations are of coherent wires, and with dephasing few are rare. Remove rare_wires",
    ),
    (
        INELASTIC,
        RESOLVED,
        "that finds the resonances of coherent wires. Dephasing widens them, and the default grid "
        "resolves them. Remove sampling.thermal",
    ),
    (
        INELASTIC,
        OBSERVABLES,
        "they need the matrix t, which a wire with dephasing does not have. Remove one of them",
    ),
    (JUNCTION, CONTACTS, "its arms end in ideal leads. Run one arm as a wire"),
    (CONTACTS, RARE_WIRES, "populations are grown between ideal leads. Remove one of them"),
    (
        CONTACTS,
        RESOLVED,
        "resonances are found between ideal leads. Remove sampling.thermal, and mind `grid_bias`",
    ),
    (
        OWN_CONTACT,
        Feature("a wire of atoms", lambda c: c.body.has_atoms),
        'it must know the order of the wire\'s orbitals. Give the wire as matrices, or use "metal"',
    ),
    (OWN_CONTACT, Feature("`[field]`", lambda c: c.field), "put the field into all matrices"),
    (JUNCTION, GATE, "it has no one wire whose charge screens the gate. Give chemical_potentials"),
    (JUNCTION, DENSITIES, "its arms may have different bands. Give chemical_potentials"),
    (GATE, DENSITIES, "the gate sets the density. Remove one of them"),
    (
        GATE,
        Feature(
            "several `chemical_potentials`", lambda c: (c.statistics.chemical_potentials or ())[1:]
        ),
        "the channel's potential depends on the contacts' μ. Give one",
    ),
    (
        Feature("`[gate]` with `[contacts]`", lambda c: c.gate and c.has_contacts),
        OBSERVABLES,
        "only T is found for all voltages at once. Remove one of them",
    ),
    (
        EVERY_DEFECT,
        Feature("a wire without a `count`", lambda c: not c.disorder.count),
        "all wires need the same number of defects. Give disorder.count, or a number of lengths",
    ),
    (
        AUTO_LENGTH,
        Feature("a fixed `count`", lambda c: c.disorder.count),
        "ξ then grows with the length, so none can be found. Give probability or concentration",
    ),
    (
        Feature(
            "`cluster_length` or a `profile`",
            lambda c: c.disorder.cluster_length or c.disorder.profile,
        ),
        Feature(
            "a wire without `probability` or `concentration`",
            lambda c: any(x.count for _, x in c.contents) or not any(x for x, _ in c.contents),
        ),
        "they arrange [[defects]] whose number is random. Give one of those two",
    ),
    (PROFILE, AUTO_LENGTH, "a wire that varies has no one ξ. Give a length"),
    (PROFILE, TARGET_ERROR, "a wire that varies has no one ξ. Give a number of realizations"),
    (
        PHONONS,
        Feature(
            "`[field]`, `[inelastic]`, `[contacts]`, `[gate]`, or a Fermi level",
            lambda c: (
                c.field
                or c.inelastic
                or c.has_contacts
                or c.gate
                or getattr(c.wire, "fermi_energy", None) is not None
            ),
        ),
        "those belong to electrons. Remove them",
    ),
    (
        PHONONS,
        Feature(
            "`chemical_potentials`, `carrier_densities` or `biases`",
            lambda c: (
                any(c.statistics.chemical_potentials or ())
                or c.statistics.biases
                or c.statistics.carrier_densities
            ),
        ),
        "those belong to electrons. Remove them",
    ),
    (
        PHONONS,
        Feature(
            '`rare_wires` or `thermal = "resolved"`',
            lambda c: RARE_WIRES.is_in(c) or RESOLVED.is_in(c),
        ),
        "the phonons that carry heat are not localized, so neither is needed. Remove it",
    ),
    (
        PHONONS,
        Feature(
            '`length = "auto"` or `target_error`',
            lambda c: AUTO_LENGTH.is_in(c) or TARGET_ERROR.is_in(c),
        ),
        "their ξ has no bound at low energies. Give a length, and a number of realizations",
    ),
    (
        PHONONS,
        Feature("a junction, or periodic sides", lambda c: c.junction or SIDES.is_in(c)),
        "their sum rules are those of one free wire. Use a wire with open sides",
    ),
    (
        PHONONS,
        Feature(
            '`min_gap = 0` or `relax_margin = "converged"`',
            lambda c: (
                c.defects and (not c.disorder.min_gap or any(x.converged_by for x in c.defects))
            ),
        ),
        "a defect changes the force constants of the layer beside it, and that margin is judged by "
        "electrons. Keep a gap, and give the margin in Å",
    ),
    (
        Feature("a model of phonons with `[[defects]]`", lambda c: c.has_phonons and c.defects),
        Feature(
            "a `file` of force constants, or a term that removes atoms",
            lambda c: (
                getattr(c.model, "file", None) or any(x.changes_atoms for _, x in c.felt_terms)
            ),
        ),
        "those know the ideal wire's force constants alone. Remove one of them",
    ),
    (
        MATRICES,
        Feature("`disorder.layer`", lambda c: c.disorder.layer),
        "its file gives the layers. Remove that key",
    ),
    (MATRICES, MODEL, "it brings its own Hamiltonian. Remove [model]"),
    (
        MATRICES,
        Feature("`concentration`", lambda c: c.disorder.concentration is not None),
        "matrices have no atoms to count. Give disorder.probability, per cell",
    ),
    (
        MATRICES,
        _term("`gaussian`, `rough-edge`, or an alloy of elements", "needs_atoms"),
        'that term needs positions. Give a file of SIESTA or Wannier90 as kind = "crystal", or use '
        "anderson, hopping, vacancies, or an alloy with `onsite`",
    ),
    (
        MATRICES,
        PHASES,
        'they need positions. Give a file of SIESTA or Wannier90 as kind = "crystal", or put the '
        "phases into the matrices. For the Zeeman energy alone, set zeeman = true and orbital = "
        "false",
    ),
    (IMPORTED, MODEL, "it brings its own Hamiltonian. Remove [model]"),
    (
        IMPORTED,
        Feature(
            "atoms that move or are added",
            lambda c: (
                RELAX.is_in(c)
                or not all(defect.keeps_to_sites for defect in c.defects)
                or _alloys(c)
            ),
        ),
        "its file knows the crystal's own sites alone. Remove atoms, or shift their energies",
    ),
    (SIDES, PHASES, "their gauge does not repeat across the wire. Use open sides"),
    (SIDES, ROUGH, "such a wire has no surface. Use open sides"),
    (
        SIDES,
        Feature("`relax` or `model.charges`", lambda c: RELAX.is_in(c) or c.model.has_charges),
        "one k across the wire gives neither forces nor charges. Use open sides, or a tube",
    ),
    (
        SIDES,
        Feature(
            "a defect's own structure", lambda c: any(x.kind == "structure" for x in c.defects)
        ),
        "that is fitted to a free wire by its ends. Use a named defect",
    ),
    (
        SIDES,
        Feature("a gate's oxide", lambda c: c.gate and not c.gate.capacitance),
        "its formulas are for a wire that stands alone. Give gate.capacitance",
    ),
)


def refuse_conflicts(campaign: "Campaign") -> None:
    for one, other, why in REFUSED:
        if one.is_in(campaign) and other.is_in(campaign):
            raise ValueError(f"{one.name} does not go with {other.name}: {why}")
