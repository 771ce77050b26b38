"""On-site energies from a user's function of the sites' positions and a random generator."""

from collections.abc import Callable
from typing import ClassVar

from ensemble._util import hashing
from ensemble.core.blocks import Array
from ensemble.core.settings import Function, called
from ensemble.disorder.stream import Stream
from ensemble.disorder.terms.base import Potential, Sites, Term
from ensemble.errors import InputError


class UserFunction(Term):
    continues: ClassVar = False  # it sees the whole wire at once, and may do anything with that
    is_smooth: ClassVar = True

    function: Function

    def potential(self, sites: Sites, stream: Stream) -> Potential:
        positions = sites.positions()
        arguments = (positions, stream.generator())
        energies = called(
            "The disorder's function", self.function, arguments, len(positions), "site"
        )
        return lambda first, count: energies[first : first + count]

    def fingerprints(self, sample: Callable[[], Array]) -> dict[str, str]:
        """An edit may show in rare wires only, and a changed input in none of the code."""
        if (energies := sample()).tobytes() != sample().tobytes():
            raise InputError(
                "The disorder's function gives other energies each time that it is called for the "
                "same wire. Take all its random numbers from its second argument, the generator."
            )
        return {
            "function": hashing.of_arrays([energies.round(9)]),
            f"function (its code in {hashing.PYTHON})": hashing.of_code(self.function),
        }
