"""What a basis is: a family of functions Psi of the scaled state, in which V = v.Psi."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from kpi.numerics.arrays import Array, RowFunction
from kpi.numerics.derivatives import gradient
from kpi.numerics.function import Function
from kpi.numerics.graph import Node
from kpi.problem.model import Model


class Basis(ABC):
    """Rollouts, adjoints and both exports are all made from the graph that `value` builds."""

    # The keys of a `basis` setting that ask for it, and the least value of each.
    KEYS: ClassVar[dict[str, int]] = {}
    n: int
    size: int

    @classmethod
    @abstractmethod
    def size_for(cls, problem: Model, setting: Any) -> int:
        """The number of terms that a setting asks for. It raises if that is too many."""

    @classmethod
    @abstractmethod
    def from_record(cls, problem: Model, record: Mapping[str, Any]) -> Self:
        """The record may come from a file, so it is checked."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """What `from_record` rebuilds this basis from, in types that JSON can hold."""

    @abstractmethod
    def value(self, z: Node, coefficients: Array) -> Node:
        """V, which is zero at the equilibrium."""

    def slope(self, coefficients: Array) -> Function:
        """The gradient of V by z."""
        return Function.of(lambda z: gradient(self.value(z, coefficients), z), self.n)

    def function(self, coefficients: Array) -> Function:
        return Function.of(lambda z: self.value(z, coefficients), self.n)

    def values_of(self, coefficients: Array, z: Array) -> Array:
        """V at rows z."""
        return self.function(coefficients)(z)[:, 0]

    @abstractmethod
    def terms(self) -> dict[str, float]:
        """Each term's name, and the factor that takes its coefficient to the user's units."""

    def summary(self) -> str | None:
        """V in words, if its terms would tell a reader nothing."""
        return None


class DenseBasis(Basis):
    """One that is small enough for a least-squares fit with a column for each term.

    It gives its derivatives through a `table`, which is far smaller than the gradients of all its
    terms would be.
    """

    @classmethod
    @abstractmethod
    def make(cls, problem: Model, setting: Any, z: Array) -> Self:
        """For a fit at the scaled states z."""

    @abstractmethod
    def values(self, z: Array) -> Array:
        """Psi(z), (rows, size)."""

    @abstractmethod
    def table(self, z: Array) -> Array:
        """What `along` and `slope_from` need to know of the rows z."""

    @abstractmethod
    def along(self, table: Array, field: Array) -> Array:
        """The generator of a vector field applied to every term: grad(Psi).F, (rows, size)."""

    @abstractmethod
    def slope_from(self, coefficients: Array) -> RowFunction:
        """The function from a table to the gradient of V, (rows, n)."""
