"""A system as bytes, for the store and for the workers: an .npz file with no pickle in it.

Its entry `tree` is JSON that mirrors the classes below, and refers to the other entries by index.
"""

import io
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from ase import Atoms
from scipy.sparse import csr_array

from ensemble.blocks import Array, Block, Lead, Scatterer, Wire
from ensemble.models.system import Junction, System
from ensemble.structures.geometry import Geometry
from ensemble.structures.lattice import Lattice, Patch, bare

_BUILDERS: dict[str, Any] = {
    **{
        c.__name__: c
        for c in (Block, Lead, Scatterer, Wire, System, Junction, Geometry, Lattice, Patch)
    },
    "Atoms": bare,
    "sparse": lambda parts, shape: csr_array(parts, shape),
    "dict": lambda items: dict(items),
}


def pack(system: System | Junction) -> bytes:
    arrays: dict[str, Any] = {}
    tree = json.dumps(_encode(system, arrays)).encode()
    buffer = io.BytesIO()
    np.savez(buffer, tree=np.frombuffer(tree, np.uint8), **arrays)
    return buffer.getvalue()


def unpack(packed: bytes) -> System | Junction:
    with np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
        return _decode(json.loads(arrays["tree"].tobytes()), arrays)


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := str(len(arrays))] = value
        return {"array": name}
    if isinstance(value, tuple | list):
        return [_encode(item, arrays) for item in value]
    members: dict[str, Any]
    if isinstance(value, csr_array):
        kind = "sparse"
        members = {"parts": (value.data, value.indices, value.indptr), "shape": value.shape}
    elif isinstance(value, Atoms):
        kind = "Atoms"
        members = {key: value.arrays[key] for key in ("numbers", "positions", "onsite")}
    elif isinstance(value, dict):
        kind, members = "dict", {"items": list(value.items())}
    elif is_dataclass(value):
        kind = type(value).__name__
        members = {f.name: getattr(value, f.name) for f in fields(value)}
    else:
        return value.item() if isinstance(value, np.generic) else value
    return {"type": kind} | {key: _encode(member, arrays) for key, member in members.items()}


def _decode(node: Any, arrays: Any) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    return _BUILDERS[node.pop("type")](**{key: _decode(item, arrays) for key, item in node.items()})
