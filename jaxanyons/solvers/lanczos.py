"""The Lanczos recurrence, which every solver shares (Lanczos, J. Res. NBS 45, 255, 1950).

    β_j v_(j+1) = H v_j - α_j v_j - β_(j-1) v_(j-1),        α_j = <v_j|H|v_j>.

The v_j are orthonormal up to rounding, and H is tridiagonal among them. The vectors that are held
are not normalised: H is scaled by their inverse norms instead, which costs no pass over memory.

`step` is one step, with all its numbers on the device. `Recurrence` queues such steps from Python,
and reads α and β only when a solver asks for them.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.traced import numpy_for
from ..common.types import Array, Json
from ..interface.halves import projector
from ..interface.protocols import Hermitian, Kernel, LinearMap, Orthogonalise
from .scales import epsilon
from .updates import Throttle, add_scaled, scaled
from .vectors import dot, is_on_cpu, norm, on_device_of, resident

# The number of steps whose α and β are kept on the device.
HISTORY = 32
# The fewest and the most steps between two tests of convergence.
_FEWEST_STEPS, _MOST_STEPS = 4, 24


class Scalars(NamedTuple):
    """The numbers that go with two Lanczos vectors. Energies are in units of `unit`.

    Attributes:
        unit: a power of two near ‖H‖, so that no square overflows or underflows.
        previous_length, length: what divides each vector to give v_(j-1) and v_j.
        coupling: β_(j-1); or 0, where the previous vector is zero.
        history: (HISTORY, 2), the latest α and β, with the newest last.
    """

    unit: Array
    previous_length: Array
    length: Array
    coupling: Array
    history: Array

    @classmethod
    def initial(cls, H: Hermitian) -> Self:
        """For a previous vector of zero, and a current one of length 1. Traceable."""
        real, xp = np.finfo(H.space.dtype), numpy_for(bound := H.norm_bound())
        size = xp.clip(xp.where(bound == 0, 1, bound), 4 * real.tiny, real.max / 16)
        numbers = 2.0 ** xp.ceil(xp.log2(size)), 1, 1, 0, np.zeros((HISTORY, 2))
        return cls(*(xp.asarray(number, real.dtype) for number in numbers))

    def with_step(self, alpha: jax.Array, beta: jax.Array) -> Self:
        """After a step that left β v_(j+1) as the current vector."""
        moved_on = self._replace(previous_length=self.length, history=jnp.roll(self.history, -1, 0))
        return moved_on.with_last_step(alpha, beta)

    def with_last_step(self, alpha: jax.Array, beta: jax.Array) -> Self:
        """With α and β of the last step replaced."""
        # Below this β² underflows, and the next step would divide by it.
        beta = jnp.where(beta < 16 * float(jnp.finfo(beta.dtype).tiny) ** 0.5, 0, beta)
        history = jnp.vstack([self.history[:-1], jnp.stack([alpha, beta])])
        return self._replace(length=beta, coupling=beta, history=history)


def inverse(number: Array) -> jax.Array:
    """1 / number, or 0 for 0: once the Krylov space has closed (β = 0), further vectors are 0."""
    return jnp.where(number == 0, 0, 1 / number)


def orthogonalised(
    vector: jax.Array, direction: jax.Array, factors: jax.Array, barrier: bool = False
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The `Orthogonalise` for any device."""
    a, b = factors
    if barrier:  # or XLA would put the rows of short orbits into a copy of `vector`
        vector = lax.optimization_barrier(vector)
    alpha = dot(direction, vector).real * b * a
    result = a * vector - alpha * b * direction
    if barrier:  # or XLA would take the norm from `vector`, and so need a third one
        result = lax.optimization_barrier(result)
    return result, alpha, norm(result)


def in_place(kernel: Kernel, on_cpu: bool) -> Orthogonalise:
    """The fastest that needs no third vector. It is not for `vmap`, `grad` or export.

    A kernel cannot tell whether it is `on_cpu`, since it may have been moved after it was built.
    """
    native = kernel.native_orthogonalise() if on_cpu else None
    return native or functools.partial(orthogonalised, barrier=True)


def step(
    kernel: Kernel,
    previous: jax.Array,
    current: jax.Array,
    scalars: Scalars,
    orthogonalise: Orthogonalise = orthogonalised,
) -> tuple[jax.Array, Scalars]:
    """β_j v_(j+1), from the two vectors before it; and the scalars of the last two."""
    per_length = inverse(scalars.length)
    c = jnp.where(scalars.coupling > 0, -scalars.previous_length / scalars.coupling, 1)
    # c (H v_j - β_(j-1) v_(j-1)), with c chosen so that `previous` is added as it is.
    image = kernel.scaled(1 / scalars.unit).scaled(c * per_length).accumulate(current, previous)
    factors = jnp.stack([inverse(c) * (scalars.length != 0), per_length])
    following, alpha, beta = orthogonalise(image, current, factors)
    return following, scalars.with_step(alpha, beta)


@functools.partial(jax.jit, donate_argnums=1, static_argnums=4)
def _step(
    kernel: Kernel, previous: jax.Array, current: jax.Array, scalars: Scalars, on_cpu: bool = False
) -> tuple[jax.Array, Scalars]:
    return step(kernel, previous, current, scalars, in_place(kernel, on_cpu))


@functools.partial(jax.jit, donate_argnums=(0, 1))
def _begin(
    spare: jax.Array, start: jax.Array, scalars: Scalars
) -> tuple[jax.Array, jax.Array, Scalars]:
    one = jnp.ones_like(scalars.length)
    return 0 * spare, start * inverse(norm(start)), scalars._replace(length=one, coupling=0 * one)


class Recurrence:
    """Lanczos steps from `start`, whose buffer it takes over. It holds two vectors.

    `steps` counts from the start. After a step, `previous` is the vector that it acted on.
    """

    def __init__(self, H: Hermitian, start: jax.Array, throttle: Throttle | None = None) -> None:
        self.kernel, self.scalars = resident(start, H.kernel()), Scalars.initial(H)
        self.unit, self._throttle = float(self.scalars.unit), throttle or Throttle()
        self._project = projector(H.space)
        self._on_device = 0  # steps whose α and β have not reached the host
        self._on_host: list[tuple[float, float]] = []  # those that have, but were not yet `read`
        self.previous, self.scalars = scaled(0, start), on_device_of(start, self.scalars)
        self.start_from(start)

    def start_from(self, start: jax.Array) -> None:
        """Begin again, in the buffer of `start`. Earlier steps can still be `read`."""
        self.previous, self.current, self.scalars = _begin(self.previous, start, self.scalars)
        self.steps = 0

    def release(self) -> jax.Array:
        """Give up the current vector, to free or reuse its buffer before a new start."""
        current = self.current
        del self.current
        return current

    def advance(self) -> None:
        """Queue one step."""
        if self._on_device == HISTORY:
            self._fetch()
        self._throttle.before_steps(self.current)
        following, self.scalars = _step(
            self.kernel, self.previous, self.current, self.scalars, is_on_cpu(self.current)
        )
        self.previous, self.current = self.current, self._project(following)
        self.steps, self._on_device = self.steps + 1, self._on_device + 1

    def _fetch(self) -> None:
        if not self._on_device:
            return
        pairs = np.asarray(self.scalars.history)[-self._on_device :].astype(float) * self.unit
        self._throttle.after_wait()
        if not np.isfinite(pairs).all():
            raise ValueError(
                f"H @ psi overflows {self.previous.dtype}: use smaller units of energy"
            )
        self._on_host += [(alpha, beta) for alpha, beta in pairs.tolist()]
        self._on_device = 0

    def read(self) -> list[tuple[float, float]]:
        """(α, β) of each step since the last call. This waits for the device."""
        self._fetch()
        pairs, self._on_host = self._on_host, []
        return pairs

    def last_vector(self, buffer: jax.Array | None = None) -> jax.Array:
        """The normalised vector on which the last step acted, in a spare `buffer` or a new one."""
        buffer = scaled(0, self.previous) if buffer is None else buffer
        return add_scaled(0, buffer, 1, self.previous, self.scalars.previous_length)

    def snapshot(self) -> tuple[dict[str, jax.Array], dict[str, Json]]:
        """The vectors and the JSON from which `resumed` goes on with the same rounding."""
        self._fetch()
        numbers = [float(np.asarray(number)) for number in self.scalars[:4]]
        data: dict[str, Json] = {"steps": self.steps, "unread": self._on_host, "scalars": numbers}
        return {"previous": self.previous, "current": self.current}, data

    @classmethod
    def resumed(
        cls, H: Hermitian, vectors: Mapping[str, Callable[[], jax.Array]], data: Mapping[str, Json]
    ) -> Self:
        """From a `snapshot`, with a function that reads each of its vectors."""
        self, previous, current = cls.__new__(cls), vectors["previous"](), vectors["current"]()
        self.kernel, self._throttle, self._on_device = resident(current, H.kernel()), Throttle(), 0
        self._project = projector(H.space)
        self.previous, self.current, self.steps = previous, current, int(np.array(data["steps"]))
        self._on_host = [(alpha, beta) for alpha, beta in np.array(data["unread"]).tolist()]
        numbers, history = np.array(data["scalars"]), Scalars.initial(H).history
        self.unit, history = float(numbers[0]), np.array(history)
        history[-1, 1] = numbers[3]  # the next step's β_(j-1)
        self.scalars = Scalars._make([*numbers.astype(history.dtype), history])
        return self


def lanczos_coefficients(
    H: LinearMap, start: jax.Array, stops: Iterable[int], throttle: Throttle | None = None
) -> Iterator[tuple[float, float]]:
    """Yield (α, β) for each step from a nonzero vector, whose buffer is used up.

    The device runs to each of the ascending step numbers `stops` before the host waits for it.
    This ends at the last of them, or earlier if the Krylov space closes.
    Nothing is reorthogonalised. Rounding then repeats converged poles, but the copies share the
    level's weight (Golub and Meurant, "Matrices, Moments and Quadrature", 2010).
    """
    lanczos = Recurrence(H, start, throttle)
    rounding = 4 * epsilon(H.space.dtype) * float(H.norm_bound())
    for stop in stops:
        while lanczos.steps < stop:
            lanczos.advance()
        for alpha, beta in lanczos.read():
            yield alpha, beta
            if beta <= rounding:
                return


def steps_to_convergence(earlier: float, residual: float, goal: float, steps: int) -> int:
    """How many steps to take before the next test, if `steps` took the residual from `earlier`.

    Lanczos speeds up as it converges, so this stops a little short of the extrapolation.
    """
    if not 0 < goal < residual < earlier < math.inf:
        return _MOST_STEPS // 2
    remaining = steps * math.log(residual / goal) / math.log(earlier / residual)
    return int(np.clip(math.ceil(0.85 * remaining), _FEWEST_STEPS, _MOST_STEPS))
