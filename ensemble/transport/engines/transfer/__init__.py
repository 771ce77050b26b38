"""Disorder on every site, by sparse transfer steps.

The kernel carries all solutions of the wire so far, as columns of their values on the orbitals that
later equations still need. It takes the equations Σⱼ Aᵢⱼ ψⱼ = 0 one at a time:

- One that holds a single new orbital gives that orbital's values. This is the transfer step.
- Each further new orbital is free, and adds a column.
- One that holds no new orbital, or only weakly coupled ones, removes a column, with pivoting.

So a thin, sparse coupling needs no inversion. Missing atoms and dense blocks need eliminations.
Transfer steps let the columns grow and turn parallel. They are made independent again whenever they
have grown by a set factor.
"""
