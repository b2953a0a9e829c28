"""The anyon model: F- and R-moves on demand, and all that follows from them."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from ..common.types import Charge, Json
from .charges import find_charge, listing, split_outside_brackets
from .identity import identity


def _frozen(values: ArrayLike, dtype: type) -> np.ndarray:
    array: np.ndarray = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array


def _conjugated(move: Callable[..., np.ndarray], *labels: int) -> np.ndarray:
    return move(*labels).conj()


class AnyonModel:
    """A unitary fusion category, usually braided. Get one from `jaxanyons.models`.

    Models are immutable. Every array is indexed in the order of `charges`.

    Attributes:
        name: what the model is called in messages.
        charges: the names of the charges, vacuum first.
        fusion_rules: integers N[a,b,c] with a × b = Σ_c N[a,b,c] c, shape (rank, rank, rank).
        is_braided: whether it has R-symbols. Without them, anyons live only on chains and rings.
    """

    name: str
    charges: tuple[str, ...]
    fusion_rules: np.ndarray
    is_braided: bool
    # Whether the gauge is this package's own, and not that of a file.
    is_built_in: bool
    # An extra factor ±1 for each exchange [a,b], on top of the topological part's braiding.
    exchange_signs: np.ndarray
    _factors: "tuple[AnyonModel, AnyonModel] | None"
    _paths: "tuple[AnyonModel, np.ndarray] | None"
    _f_source: Callable[..., ArrayLike]
    _r_source: Callable[..., ArrayLike]
    _moves: dict[tuple[int, ...], np.ndarray]

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("get a model from a function such as models.fibonacci() or models.load()")

    @classmethod
    def _build(
        cls,
        name: str,
        charges: Sequence[str],
        fusion_rules: ArrayLike,
        f: Callable[..., ArrayLike],
        r: Callable[..., ArrayLike],
        *,
        braided: bool = True,
        built_in: bool = True,
        topological: "tuple[AnyonModel, ArrayLike] | None" = None,
        exchange_signs: ArrayLike | None = None,
        factors: "tuple[AnyonModel, AnyonModel] | None" = None,
    ) -> "AnyonModel":
        """An unchecked model. `f` and `r` give the moves, and see only allowed labels."""
        model = object.__new__(cls)
        signs = np.ones((len(charges),) * 2) if exchange_signs is None else exchange_signs
        vars(model).update(
            name=name,
            charges=tuple(charges),
            fusion_rules=_frozen(fusion_rules, np.int64),
            is_braided=braided,
            is_built_in=built_in,
            exchange_signs=_frozen(signs, np.int64),
            _factors=factors,
            _paths=topological and (topological[0], _frozen(topological[1], np.int64)),
            _f_source=f,
            _r_source=r,
            _moves={},
        )
        return model

    def F(self, a: Charge, b: Charge, c: Charge, d: Charge) -> np.ndarray:
        """The matrix of |ab → e, α>|ec → d, β> = Σ F[(e,α,β), (f,μ,ν)] |bc → f, μ>|af → d, ν>.

        Rows and columns run over the allowed labels only, sorted with charges in the order of
        `charges`, as in the TOML form. Where a, b and c cannot fuse to d, the shape is (0, 0).

        Example:
            >>> import jaxanyons as ja
            >>> ja.models.fibonacci().F("tau", "tau", "tau", "tau").real.round(3).tolist()
            [[0.618, 0.786], [0.786, -0.618]]
        """
        return self.f_move(*map(self.charge_index, (a, b, c, d)))

    def R(self, a: Charge, b: Charge, c: Charge) -> np.ndarray:
        """A counter-clockwise exchange takes |ab → c, α> to Σ_μ R[α,μ] |ba → c, μ>.

        The matrix has a row for each way in which a and b fuse to c: usually one, or none.
        """
        return self.r_move(*map(self.charge_index, (a, b, c)))

    def conjugate(self) -> "AnyonModel":
        """The mirror image: F and R are complex conjugated, and so is every spin."""
        return self._mirror

    @cached_property
    def quantum_dimensions(self) -> np.ndarray:
        """The positive solution of d_a d_b = Σ_c N[a,b,c] d_c, shape (rank,)."""
        largest = np.linalg.eigh(self.fusion_rules.sum(axis=0))[1][:, -1]
        dimensions = largest / largest[0]
        return _frozen(np.where(abs(dimensions - 1) < 1e-9, 1, dimensions), np.float64)

    @cached_property
    def spins(self) -> np.ndarray:
        """Topological spins θ_a = Σ_c (d_c / d_a) tr R[a,a,c], complex, shape (rank,)."""
        self.require_braiding("A topological spin, and so the S-matrix,")
        d = self.quantum_dimensions
        twists = np.array(
            [
                sum(
                    d[c] * self.r_move(a, a, c).trace()
                    for c in self.fusion_rules[a, a].nonzero()[0]
                )
                for a in range(len(d))
            ]
        )
        return _frozen(twists / abs(twists), np.complex128)

    @cached_property
    def s_matrix(self) -> np.ndarray:
        """S_ab = Σ_c N[ā,b,c] d_c θ_c / (θ_a θ_b D) with D² = Σ_a d_a², shape (rank, rank).

        Here ā is the antiparticle of a, as in Eq. (19) of arXiv:2206.14730.
        """
        d, theta = self.quantum_dimensions, self.spins
        links = np.array(
            [self.fusion_rules[self.antiparticle(a)] @ (d * theta) for a in range(len(d))]
        )
        return _frozen(links / np.outer(theta, theta) / np.linalg.norm(d), np.complex128)

    @cached_property
    def is_modular(self) -> bool:
        """Whether it is braided, and only the vacuum braids trivially with every charge."""
        # A braided category's S is either unitary or singular, so the threshold is not delicate.
        return self.is_braided and bool(np.linalg.svd(self.s_matrix, compute_uv=False)[-1] > 0.5)

    # The rest is for the other layers, which know a charge by its place in `charges`.

    def require_braiding(self, what: str) -> None:
        if not self.is_braided:
            raise ValueError(
                f"{what} needs a braiding, but {self.name} is unbraided: it has no R-symbols"
            )

    def f_move(self, a: int, b: int, c: int, d: int) -> np.ndarray:
        labels = (int(a), int(b), int(c), int(d))
        if labels not in self._moves:
            size = self.fusion_rules[a, b] @ self.fusion_rules[:, c, d]
            self._remember(labels, size, self._f_source)
        return self._moves[labels]

    def r_move(self, a: int, b: int, c: int) -> np.ndarray:
        labels = (int(a), int(b), int(c))
        if labels not in self._moves:
            self.require_braiding("Exchanging two anyons")
            self._remember(labels, self.fusion_rules[labels], self._r_source)
        return self._moves[labels]

    def _remember(
        self, labels: tuple[int, ...], size: int, source: Callable[..., ArrayLike]
    ) -> None:
        matrix = source(*labels) if size else ()
        self._moves[labels] = _frozen(matrix, np.complex128).reshape(size, size)

    def charge_index(self, charge: object) -> int:
        """That of a charge as users type it."""
        if self._factors is not None:
            parts = charge
            if isinstance(charge, str) and charge not in self.charges:
                text = charge.strip()
                inner = text[1:-1] if text.startswith("(") and text.endswith(")") else text
                halves = split_outside_brackets(inner, ",")
                parts = tuple(halves) if len(halves) == 2 else charge
            if isinstance(parts, tuple | list):
                if len(parts) != 2:
                    raise ValueError(f"a charge of {self.name} is a pair, got {charge!r}")
                first, second = self._factors
                return first.charge_index(parts[0]) * len(second.charges) + second.charge_index(
                    parts[1]
                )
        return find_charge(charge, self.charges, self.name)

    @property
    def topological_part(self) -> "tuple[AnyonModel, np.ndarray]":
        """The model whose charges label fusion paths, and each charge's index in it.

        Ordinary bosons and fermions leave no mark on a path, so they map to the vacuum.
        """
        return self._paths or (self, np.arange(len(self.charges)))

    def antiparticle(self, charge: int) -> int:
        return int(self.fusion_rules[charge, :, 0].argmax())

    def identity(self) -> dict[str, Json]:
        """JSON that identifies the data and their gauge. Compare its floats to 1e-9."""
        return copy.deepcopy(self._summary)

    @cached_property
    def _summary(self) -> dict[str, Json]:
        ordinary = np.vstack([self.topological_part[1], self.exchange_signs])
        r = self.r_move if self.is_braided else None
        return identity(self.charges, self.fusion_rules, ordinary, self.f_move, r)

    @cached_property
    def _mirror(self) -> "AnyonModel":
        mirror = AnyonModel._build(
            f"conj({self.name})",
            self.charges,
            self.fusion_rules,
            partial(_conjugated, self.f_move),
            partial(_conjugated, self.r_move),
            braided=self.is_braided,
            built_in=self.is_built_in,
            topological=self._paths and (self._paths[0].conjugate(), self._paths[1]),
            exchange_signs=self.exchange_signs,
            factors=self._factors and (self._factors[0].conjugate(), self._factors[1].conjugate()),
        )
        vars(mirror)["_mirror"] = self
        return mirror

    def __setattr__(self, name: str, value: object = None) -> None:
        raise AttributeError("an AnyonModel cannot be changed")

    __delattr__ = __setattr__

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, AnyonModel):
            return NotImplemented
        return self is other or (self.name == other.name and self._summary == other._summary)

    def __hash__(self) -> int:
        return hash((self.name, self.charges))

    def __repr__(self) -> str:
        kind = "abelian" if self.fusion_rules.sum(axis=2).max() == 1 else "non-abelian"
        return (
            f"<AnyonModel {self.name}: charges {listing(self.charges)}; {kind}, "
            f"{braiding_text(self)}>"
        )


def braiding_text(model: AnyonModel) -> str:
    return "modular" if model.is_modular else "not modular" if model.is_braided else "unbraided"
