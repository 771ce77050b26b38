"""T of a wire whose electrons lose their phase, and are scattered by phonons: see docs/method.md.

The wire is cut into coherent *sections*, with a beam *splitter* between each two. That sends a part
of the open channels' waves into two reservoirs, one for each direction, which give it back with no
phase. Neighbouring sections are joined into *cells*, and the reservoirs' occupations then follow
from a network of fluxes.
"""
