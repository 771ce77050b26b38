"""The kinds of [[disorder.terms]], by the name that a campaign gives as `kind`."""

from typing import Annotated

from ensemble.core.tables import Kinds
from ensemble.disorder.terms.anderson import Anderson
from ensemble.disorder.terms.base import Term
from ensemble.disorder.terms.function import UserFunction

TERMS: dict[str, type[Term]] = {
    "anderson": Anderson,
    "function": UserFunction,
}
AnyTerm = Annotated[Term, Kinds(TERMS, lambda keys: "function" if "function" in keys else None)]
