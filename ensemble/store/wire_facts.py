"""What a reduction needs to know about the wire, in shapes that all points of a sweep share."""

from typing import Any

import numpy as np
import xarray as xr

from ensemble.core.attributes import described
from ensemble.core.channels import Channels

# Any other term may make the wire narrower than its leads, or shift its bands.
_MATCHING_TERMS = ("anderson", "gaussian", "vacancies")


def of_channels(of_leads: list[Channels], is_junction: bool) -> dict[str, Any]:
    """For the wire, or for each arm."""
    values = np.full((2, len(of_leads), max(len(lead.edges) for lead in of_leads)), np.nan)
    for index, of_lead in enumerate(of_leads):
        values[:, index, : len(of_lead.edges)] = of_lead
    axes, (edges, above) = (("lead", "edge"), values) if is_junction else ("edge", values[:, 0])
    return {
        "band_edge": (axes, edges, described("extremum of the sampled bands", "eV")),
        "channels_above_edge": (axes, above, described("open channels just above it")),
    }


def of_defects(density: float, layer: float) -> dict[str, Any]:
    return {
        "defect_density": ((), density, described("defects per length, as asked for", "1/nm")),
        "layer_length": ((), layer, described("length of a layer", "nm")),
    }


def completed(wire: xr.Dataset, campaign: dict[str, Any]) -> xr.Dataset:
    """With what follows from the stored variables, and what an older store lacks."""
    if "band_energy" not in wire:  # a junction
        return wire
    if "band_edge" not in wire:
        channels = Channels.of_bands(wire.k.values, wire.band_energy.values)
        wire = wire.assign(
            of_channels([channels], False) | of_defects(np.nan, wire.attrs["period"])
        )
    disorder = campaign["disorder"]
    terms = [term["kind"] for term in disorder.get("terms", ())]
    matches = all(kind in _MATCHING_TERMS for kind in terms)
    about = described("1 if the wire has the bands of its leads")
    wire = wire.assign(matches_leads=((), np.int8(matches), about))
    if inelastic := campaign.get("inelastic"):
        rates = 1 / inelastic["dephasing_length"], 1 / inelastic["mean_free_path"]
        rate = max(sum(rates), 2 * rates[1])
        about = described("length over which the coherent intensity falls by e", "nm")
        wire = wire.assign(coherence_length=((), 1 / rate if rate else np.inf, about))
    if "defect_class" not in wire.dims or terms or disorder["anderson"] or _is_turned(campaign):
        return wire
    channels, alone = wire.channels.where(wire.channels > 0), wire.defect_transmission
    resistances = (channels / alone.clip(min=1e-300) - 1).clip(min=0) * wire.defect_weight
    resistance = resistances.sum("defect_class", skipna=False).variable
    return wire.assign(defect_resistance=("energy", resistance.data, described("⟨N/T₁ - 1⟩")))


def _is_turned(campaign: dict[str, Any]) -> bool:
    """Whether a field across the wire makes the defects of one class scatter differently."""
    field = campaign.get("field", {})
    is_across = any(field.get("magnetic", ())[:2]) and field.get("orbital", True)
    return bool(is_across) and campaign["wire"]["kind"] != "ribbon"
