"""`Operator`: a sum of terms on one basis. It implements `_interface.LinearMap`."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _memory
from ..basis import sizes
from ..basis.basis import Basis, _Vectors
from ..basis.layout import Sector
from ..basis.space import Space
from ..basis.system import Momentum
from .couplings import checked, is_traced, nearly_equal, numpy_for, provided
from .hops import channel_of
from .kernel import Kernel

_apply = jax.jit(Kernel.apply)


@jax.tree_util.register_pytree_node_class
class Operator:
    """A matrix-free operator, made by `hopping`, `repulsion`, `potential` or `fusion_projector`.

    Operators on one basis add, subtract and scale. `H @ psi` takes a state (dim,) or columns
    (dim, n). An operator is a pytree: pass it to jitted functions as an argument, so that its
    tables do not become constants of the program. SciPy accepts it as a `LinearOperator`.
    """

    # NumPy then leaves `number * H` to __rmul__.
    __array_ufunc__ = None

    def __init__(
        self,
        space: Space,
        dim: int,
        listed: tuple[int, ...],
        couplings: dict[str, Any],
        tables: dict[str, Any],
        sector: Sector,
    ) -> None:
        self._space, self._dim, self._listed = space, dim, listed
        self._couplings, self._tables, self._sector_arrays = couplings, tables, sector

    @classmethod
    def _term(cls, basis: Basis, name: str, coupling: Any, table: Any) -> "Operator":
        sector = basis._space.sector(basis.momentum)
        term = cls(basis._space, basis.dim, basis._listed, {}, {name: table}, sector)
        return term._with({name: coupling})

    def _with(self, couplings: dict[str, Any], tables: dict[str, Any] | None = None) -> "Operator":
        with np.errstate(over="ignore"):
            cast = {k: numpy_for(v).asarray(v).astype(self.dtype) for k, v in couplings.items()}
        if not all(is_traced(value) or np.isfinite(value).all() for value in cast.values()):
            raise ValueError(f"a coupling is too large for {self.dtype}")
        tables = tables or self._tables
        return Operator(self._space, self._dim, self._listed, cast, tables, self._sector_arrays)

    def tree_flatten(self) -> tuple[Any, Any]:
        children = self._couplings, self._tables, self._sector_arrays
        return children, (self._space.key, self._dim, self._listed)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Operator":
        key, dim, listed = static
        return cls(key.space(), dim, listed, *children)

    @property
    def basis(self) -> Basis:
        return Basis._of(self._space, self._sector(), self._listed)

    @property
    def shape(self) -> tuple[int, int]:
        return self._dim, self._dim

    @property
    def dtype(self) -> np.dtype:
        return self._space.dtype

    def __add__(self, other: Any) -> "Operator":
        if isinstance(other, numbers.Integral) and other == 0:  # as in sum(terms)
            return self
        if not isinstance(other, Operator):
            raise TypeError(
                f"only operators add to an operator, got {type(other).__name__}. "
                "For a constant c, add potential(basis, c / N)."
            )
        same = self._same_basis(other._space, other._dim, other._sector_arrays)
        error = "operators on different bases cannot be added"
        error += "" if is_traced(same) or same else f": {self!r} and {other!r}"
        total = dict(self._couplings)
        for name, value in other._couplings.items():
            total[name] = total.get(name, 0) + provided(same, value, error)
        return self._with(total, {**other._tables, **self._tables})

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Operator":
        if isinstance(factor, Operator):
            raise TypeError("operators do not multiply; apply one after the other: A @ (B @ psi)")
        factor = checked("a factor of an operator", factor)
        if factor.shape:
            raise ValueError(
                f"an operator is scaled by one number, got shape {factor.shape}; "
                "apply it to a state with @"
            )
        return self._with({name: factor * value for name, value in self._couplings.items()})

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return self + (-other if isinstance(other, Operator) else other)

    def __truediv__(self, divisor: Any) -> "Operator":
        divisor = checked("a divisor of an operator", divisor)
        return self * (1 / provided((divisor != 0).all(), divisor, "division of an operator by 0"))

    def __matmul__(self, psi: Any) -> jax.Array:
        if isinstance(psi, Operator):
            return self * psi  # type: ignore[return-value]
        state = psi if isinstance(psi, jax.Array) else np.asarray(psi)
        if state.dtype.kind not in "iufc":
            raise TypeError(f"an operator acts on an array of numbers, got {type(psi).__name__}")
        if state.ndim not in (1, 2) or len(state) != self._dim:
            raise ValueError(f"a state must have shape ({self._dim},), got {state.shape}")
        if state.ndim == 2:
            if is_traced(state):
                return jax.lax.map(self.__matmul__, state.T).T
            return jnp.stack([self @ column for column in state.T], axis=1)
        if self._space.placement.parts > 1 or not self._dim:
            return self._extract(_apply(self._kernel(), self._embed(state)))
        return _apply(
            self._kernel(), state if state.dtype == self.dtype else state.astype(self.dtype)
        )

    def __rmatmul__(self, bra: Any) -> jax.Array:
        bra = bra if isinstance(bra, jax.Array) else np.asarray(bra)
        return (self._adjoint() @ bra.conj().T).conj().T

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("an operator stores no matrix: use H.to_scipy().toarray(), or eigvalsh(H)")

    def __reduce__(self) -> tuple[Any, ...]:
        return Operator.tree_unflatten, self.tree_flatten()[::-1]

    def matvec(self, psi: Any) -> np.ndarray:
        """H @ psi as a NumPy array, for SciPy."""
        return np.array(self @ psi)

    def rmatvec(self, psi: Any) -> np.ndarray:
        """H† @ psi as a NumPy array, for SciPy."""
        return self._adjoint().matvec(psi)

    def to_scipy(self) -> Any:
        """The matrix, in CSR form."""
        from .export import to_csr

        self._require_single()
        if is_traced(self._couplings):
            raise TypeError("to_scipy needs concrete couplings: call it outside jit, vmap and grad")
        return to_csr(self._space, self._sector(), jax.tree.map(np.asarray, self._couplings))

    def __repr__(self) -> str:
        terms = " + ".join(self._terms_by_label())
        if isinstance(momentum := self._sector_arrays.momentum, np.ndarray) and momentum.ndim == 1:
            return f"<Operator: {terms}, for {self.basis}>"
        return f"<Operator: {terms}, dim={self._dim:,}>"

    def _adjoint(self) -> "Operator":
        couplings = {name: value.conj() for name, value in self._couplings.items()}
        if "hopping" in couplings:
            couplings["hopping"] = couplings["hopping"][..., ::-1]
        return self._with(couplings)

    def _kernel(self) -> Kernel:
        self._require_single()
        return Kernel(self._couplings, self._tables, self._sector_arrays, self._space.layout)

    def _require_single(self) -> None:
        if np.ndim(self._sector_arrays.momentum) != 1:
            raise ValueError("H is a batch of operators, as from vmap: vmap this call over it too")

    def _embed(self, state: Any) -> jax.Array:
        return self._space.embed(self._sector, state)

    def _extract(self, vector: jax.Array) -> jax.Array:
        return self._space.extract(self._sector, self._dim, vector)

    def _observer(self, observe: Callable[[jax.Array], Any]) -> Callable[[jax.Array], Any]:
        """A basis's own `density` needs no flat state, and so gathers nothing from devices."""
        owner = getattr(observe, "__self__", None)
        if getattr(observe, "__func__", None) is not Basis.density or not isinstance(owner, Basis):
            return lambda vector: observe(self._extract(vector))
        same = self._same_basis(owner._space, owner.dim, owner._space.sector(owner.momentum))
        factor = provided(same, 1, f"observe belongs to {owner!r}, but H is {self!r}")
        return lambda vector: factor * owner._density(vector)

    def _same_basis(self, space: Space, dim: int, sector: Sector) -> Any:
        momenta = self._sector_arrays.momentum, sector.momentum
        same = self._space.key == space.key and self._dim == dim
        return same and numpy_for(momenta).array_equal(*momenta)

    def _require_hermitian(self) -> Any:
        self._require_single()
        verdict: Any = 1
        for name, value in self._couplings.items():
            value, label = value if is_traced(value) else np.asarray(value), self._label(name)
            if not is_traced(value) and not np.isfinite(value).all():
                raise ValueError(f"H is not finite: a coupling of {label} is NaN or inf")
            equal = nearly_equal(value, (value[..., ::-1] if name == "hopping" else value).conj())
            error = f"H is not Hermitian: {label} has a complex factor or value"
            verdict = provided(equal, verdict, error)
        return verdict

    def _norm_bound(self) -> jax.Array:
        system, xp = self._space.system, numpy_for(self._couplings)
        count, neighbours = system.n_anyons, len(self._space.rows.braiding.walks.outgoing)
        pairs = count * neighbours / 2 if system.hard_core else count**2 * neighbours / 4
        most = {"hopping": count * neighbours, "potential": count}
        return xp.asarray(
            sum(most.get(k, pairs) * xp.abs(v).max(initial=0) for k, v in self._couplings.items())
        )

    def _vector_bytes(self) -> int:
        """Of one working vector, in the memory that one device draws on."""
        placement = self._space.placement
        sharing = len(placement.own_parts) if placement.device.platform == "cpu" else 1
        return max(self._space.layout.length * self.dtype.itemsize * sharing, 1)

    def _require_vectors(self, count: float, job: str, remedy: str = "") -> None:
        _memory.require(
            int((count + self._buffers()) * self._vector_bytes()),
            f"{job} at dimension {self._dim:,}",
            f"{remedy} {sizes.remedy(self._space.system, self.dtype)}".strip(),
            self._space.placement.device,
        )

    def _vectors_that_fit(self) -> int:
        free = _memory.available(self._space.placement.device) / self._vector_bytes()
        fit = max(int(free - self._buffers()), 0)
        # Processes must agree, or they would run different programs.
        return -self._space.placement.largest([[-fit]])[0]

    def _buffers(self) -> float:
        """The matvec's own temporaries, in vectors."""
        layout = self._space.layout
        exchanges = [e for table in self._tables.values() for e in getattr(table, "exchanges", ())]
        rows = max((len(e.reads) + len(e.writes) for e in exchanges), default=0)
        rows = rows // layout.placement.parts + 2 * layout.reduced_rows
        return rows * layout.fusion_dim / max(layout.length, 1)

    def _momenta(self) -> list[Momentum]:
        if not any(self._space.system.translations):
            raise ValueError(
                "H is in real space, so it has no sectors: build its Basis with a momentum, "
                "such as momentum=(0, 0)"
            )
        return self._space.system.momenta()

    def _in_sector(self, momentum: Any, device: Any = None) -> "Operator":
        space = self._space
        momentum = space.system.sector(momentum)
        tables, sector = self._tables, space.sector(momentum)
        if device is not None:
            if space.placement.parts > 1:
                raise ValueError("H is already split over devices, so sectors cannot be dealt out")
            tables = {name: space.copy_on(device, name, table) for name, table in tables.items()}
            sector = jax.device_put(sector, device)
        return Operator(space, space.dim(momentum), self._listed, self._couplings, tables, sector)

    def _sector(self) -> Momentum | None:
        if not any(self._space.system.translations):
            return None
        if is_traced(self._sector_arrays.momentum):
            raise TypeError(
                "this needs the operator's momentum, which is traced here: "
                "build the operator inside the function from its Basis, or call this outside jit"
            )
        nx, ny = (None if n < 0 else n for n in np.asarray(self._sector_arrays.momentum).tolist())
        return nx, ny

    def _label(self, name: str) -> str:
        if (channel := channel_of(name)) is None:
            return name
        return f"fusion_projector({self._space.system.model.charges[channel]})"

    def _terms_by_label(self) -> dict[str, Any]:
        return {self._label(name): value for name, value in sorted(self._couplings.items())}

    def _terms(self) -> dict[str, Any]:
        """Hopping is by species in order of (count, charge), then cell, bond and direction."""
        return {
            label: np.asarray(value, complex).ravel().view(float).tolist()
            for label, value in self._terms_by_label().items()
        }

    def _system(self) -> dict[str, Any]:
        return self.basis._system()

    def _stored_layout(self) -> dict[str, np.ndarray]:
        return self.basis._stored_layout()

    def _to_stored(self, vector: jax.Array) -> np.ndarray:
        return self.basis._to_stored(vector)

    def _from_stored(self, stored: np.ndarray, layout: Mapping[str, np.ndarray]) -> jax.Array:
        return self.basis._from_stored(stored, layout)

    def __linear_map__(self) -> Any:
        return self

    @property
    def space(self) -> Any:
        return _Vectors(self)

    def budget(self) -> _memory.Budget:
        space = self._space
        return _memory.Budget(
            self._dim,
            self._vector_bytes(),
            self._buffers(),
            sizes.remedy(space.system, self.dtype),
            space.placement.device,
            lambda count: -space.placement.largest([[-count]])[0],
        )

    kernel, norm_bound, require_hermitian = _kernel, _norm_bound, _require_hermitian
    in_sector, describe = _in_sector, _terms
