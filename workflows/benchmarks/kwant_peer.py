"""Runs in Kwant's own environment, from Python 3.9 on. It solves a device for each line of input.

The file has the distinct blocks of H - E S, `b0`, `b1`, ..., and for the device
`onsite` (a block's number for each slice) and `hopping` (rows: slice, slice, block's number).
`leads` lists the slices to which the leads `h0_i`, `h1_i` attach; `h1_i` points outwards.
"""

import json
import os
import resource
import sys
import time

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before BLAS loads

import kwant
import numpy as np


def build(data: dict) -> object:
    # One site for each slice: Kwant drops the zeros, and has the least to do in Python.
    system, families = kwant.Builder(), {}

    def site(index: int) -> object:
        size = len(data[f"b{data['onsite'][index]}"])
        if size not in families:
            families[size] = kwant.lattice.chain(name=f"size {size}", norbs=size)
        return families[size](index)

    sites = [site(index) for index in range(len(data["onsite"]))]
    for number, index in enumerate(data["leads"]):
        sites[index] = kwant.lattice.chain(name=f"lead {number}", norbs=len(data[f"h0_{number}"]))(
            0
        )
    for index, block in enumerate(data["onsite"]):
        system[sites[index]] = data[f"b{block}"]
    for i, j, block in data["hopping"]:
        system[sites[i], sites[j]] = data[f"b{block}"]
    for number, index in enumerate(data["leads"]):
        lead = kwant.Builder(kwant.TranslationalSymmetry([1]))
        family = sites[index].family
        lead[family(0)] = data[f"h0_{number}"]
        lead[family(0), family(1)] = data[f"h1_{number}"]
        system.attach_lead(lead)
    return system.finalized().precalculate(what="modes")


if __name__ == "__main__":
    assert "mumps" in kwant.solvers.default.smodule.__name__, "Kwant is built without MUMPS"
    data = dict(np.load(sys.argv[1]))
    system, every = build(data), range(len(data["leads"]))
    out, into = ([1], [0]) if len(every) == 2 else (every, every)
    for _ in sys.stdin:
        began = time.perf_counter()
        matrix = kwant.smatrix(system, 0, out_leads=out, in_leads=into, check_hermiticity=False)
        found = {
            "seconds": time.perf_counter() - began,
            "transmission": [[matrix.transmission(i, j) for j in into] for i in out],
            "memory": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
            "version": f"Kwant {kwant.__version__}",
        }
        print(json.dumps(found), flush=True)
