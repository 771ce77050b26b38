"""How T(E) within a bin of energies is kept: what the workers and the reduction agree on."""

MOMENTS = 12  # Chebyshev polynomials, from the constant on
