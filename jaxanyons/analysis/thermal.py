"""Thermal averages and the density of states, from Lanczos quadrature on random vectors.

For a random unit vector r, dim × <r|f(H)|r> is an unbiased estimate of Tr f(H). The trace runs over
the basis of H: in a momentum sector, over that sector alone.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from ..common.arguments import integer, positive
from ..common.errors import ConvergenceError
from ..common.types import Numbers
from ..interface.budget import budget
from ..interface.halves import halved, is_real
from ..interface.protocols import LinearMap
from ..runtime import memory
from ..runtime.progress import progress_bar
from ..solvers.lanczos import lanczos_coefficients
from ..solvers.scales import epsilon, require_levels_resolved
from ..solvers.spectral_range import spectral_range
from ..solvers.tridiagonal import Resolvent, gauss_rule
from ..solvers.updates import Throttle, hidden_copies
from ..solvers.vectors import sample_vector
from ._common import axes, host_reals, require_eager

Rule = tuple[np.ndarray, np.ndarray]
# How far a sample's dimensionless results may still move: far less than any statistical error.
_SETTLED = 1e-6
# A rule must resolve the spectrum on these multiples of a temperature, and of a Gaussian's width.
_TEMPERATURES_RESOLVED, _WIDTHS_RESOLVED = 10, 3
# The share of a Gaussian's width by which rounding may move a level.
_BLUR = 1e-3
# What is kept of one random vector: a short rule, and its sums at each temperature or energy.
_SAMPLE_BYTES, _POINT_BYTES = 2000, 120
# The host reads the Lanczos coefficients at only those checks that lie so far apart.
_LEAST_STEPS_PER_READ = 10
_FEWEST_ENERGIES, _MOST_ENERGIES = 400, 20_000  # of the default grid


def _band(ax: Axes, x: np.ndarray, y: np.ndarray, error: np.ndarray, label: str | None) -> None:
    order = np.argsort(x)
    (line,) = ax.plot(x[order], y[order], label=label)
    low, high = (y - error)[order], (y + error)[order]
    ax.fill_between(x[order], low, high, color=line.get_color(), alpha=0.3, linewidth=0)


@dataclasses.dataclass(frozen=True, eq=False)
class Thermodynamics:
    """Totals for the whole system at each temperature, with one standard error each."""

    temperatures: np.ndarray
    energy: np.ndarray
    energy_error: np.ndarray
    specific_heat: np.ndarray
    specific_heat_error: np.ndarray

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the energy and the specific heat with their error bands. Returns the axes."""
        ax = axes(ax)
        _band(ax, self.temperatures, self.specific_heat, self.specific_heat_error, "$C$")
        _band(ax, self.temperatures, self.energy, self.energy_error, "$E$")
        ax.set(xlabel="temperature")
        ax.legend(frameon=False)
        return ax

    def __repr__(self) -> str:
        return (
            f"Thermodynamics(temperatures, energy, specific_heat: {self.temperatures.shape}, "
            f"energy_error ≤ {self.energy_error.max():.1e}, "
            f"specific_heat_error ≤ {self.specific_heat_error.max():.1e})"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class DensityOfStates:
    """Levels per unit energy, broadened by a Gaussian of `width`, with one standard error."""

    energies: np.ndarray
    density: np.ndarray
    density_error: np.ndarray
    width: float

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the density with its error band. Returns the axes."""
        ax = axes(ax)
        _band(ax, self.energies, self.density, self.density_error, None)
        ax.set(xlabel="energy", ylabel="density of states")
        return ax

    def __repr__(self) -> str:
        return (
            f"DensityOfStates(energies, density: {self.energies.shape}, width={self.width:.3g}, "
            f"density_error ≤ {self.density_error.max():.1e})"
        )


def _grid(name: str, values: object) -> np.ndarray:
    grid = np.atleast_1d(host_reals(name, values))
    if grid.ndim != 1 or grid.size == 0:
        raise ValueError(f"{name} must be a list of one or more numbers, got shape {grid.shape}")
    return grid


_Sampling = tuple[int, int, int]  # samples, steps, seed


def _checked_sampling(H: LinearMap, samples: int, steps: int, seed: int, points: int) -> _Sampling:
    """The three as Python integers, if there is room for results at so many `points`."""
    if not H.space.dim:
        raise ValueError("the sector of H is empty: it has no states to take a trace over")
    samples, steps = integer("samples", samples, 2), integer("steps", steps, 2)
    seed = integer("seed", seed, 0)
    samples *= 1 + is_real(H.space)  # two real vectors have the error of a complex one
    memory.require(
        samples * (_SAMPLE_BYTES + _POINT_BYTES * points),
        f"Keeping {memory.count_text(samples)} samples at {points:,} points",
        "Ask for fewer of either.",
    )
    budget(H).require(3 + hidden_copies(H), "Sampling random vectors")
    return samples, steps, seed


def _require_table(poles: np.ndarray, points: np.ndarray) -> None:
    """Raise MemoryError unless a function of every pole and point fits, with its temporaries."""
    job = f"Summing {len(poles):,} poles at {len(points):,} points"
    memory.require(40 * len(poles) * len(points), job, "Ask for fewer points at a time.")


def _unresolved(
    run: list[tuple[float, float]], rule: Rule, shares: np.ndarray, resolution: np.ndarray
) -> float:
    """The share of a sum that rests on poles which may yet split on the scale of `resolution`.

    `shares` (poles, n) are the poles' parts in each of n sums, and `resolution` is (n,). Beside a
    large penalty a whole band is one pole for many steps, in which no average moves.
    """
    pole, which = np.nonzero(shares > _SETTLED / len(run) / 10)
    bound = Resolvent(rule[0][pole] + 1j * resolution[which])
    for alpha, beta in run:
        bound.add(alpha, beta)
    doubt = np.minimum(bound.error / rule[1][pole], 1)
    return float(np.bincount(which, shares[pole, which] * doubt).max())


def _sample_rules(
    H: LinearMap,
    sampling: _Sampling,
    summary: Callable[[np.ndarray, np.ndarray], np.ndarray],
    shares: Callable[[np.ndarray, np.ndarray], np.ndarray],
    resolution: np.ndarray,
    sharpness: np.ndarray | float,
) -> tuple[list[Rule], bool]:
    """A rule for each random vector, and whether all of them settled within its steps.

    A rule grows until `summary(poles, weights)` stops changing, and its `shares` are resolved.
    `sharpness` is the summary's change per unit shift of a pole, which sets its rounding error.
    """
    samples, steps, seed = sampling
    allowed = _SETTLED + 50 * epsilon(H.space.dtype) * float(H.norm_bound()) * sharpness
    checks = [steps, steps * 3 // 4]
    while checks[-1] > 12:
        checks.append(checks[-1] * 3 // 4)
    stops, throttle = [steps], Throttle()
    for check in checks:
        if _LEAST_STEPS_PER_READ <= check <= stops[0] - _LEAST_STEPS_PER_READ:
            stops.insert(0, check)

    def settle(sample: int) -> tuple[Rule, bool]:
        run: list[tuple[float, float]] = []
        before: np.ndarray | float = np.inf
        for pair in lanczos_coefficients(H, sample_vector(H, seed, sample), stops, throttle):
            run.append(pair)
            if len(run) in checks:
                now = summary(*(rule := gauss_rule(run)))
                settled = bool((np.abs(now - before) <= allowed).all())
                settled = settled and _unresolved(run, rule, shares(*rule), resolution) <= _SETTLED
                if settled or len(run) == steps:
                    return rule, settled
                before = now
        return gauss_rule(run), True  # the Krylov space closed, so the rule is exact

    outcomes = []
    with progress_bar("random vectors", samples) as bar:
        for sample in range(samples):
            outcomes.append(settle(sample))
            bar.update()
            if sample and not all(settled for _, settled in outcomes):
                break  # the call will fail, and two samples give its result an error
    return [rule for rule, _ in outcomes], all(settled for _, settled in outcomes)


def _mixture(
    log_weights: np.ndarray, means: np.ndarray, variances: np.ndarray | float = 0.0
) -> np.ndarray:
    """Log of the total weight, mean and variance of a mixture whose parts lie along axis 0."""
    largest = log_weights.max(axis=0)
    weights = np.exp(log_weights - largest)
    total = weights.sum(axis=0)
    mean = (weights * means).sum(axis=0) / total
    variance = (weights * (variances + (means - mean) ** 2)).sum(axis=0) / total
    return np.array([largest + np.log(total), mean, variance])


def _jackknife(parts: np.ndarray) -> list[np.ndarray]:
    """The `_mixture` of all the samples of `parts` (3, samples, n) but one, for each in turn."""

    def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return _mixture(*np.stack([first, second], axis=1))

    samples = list(parts.swapaxes(0, 1))
    before = list(itertools.accumulate(samples[:-1], joined))
    after = list(itertools.accumulate(samples[:0:-1], joined))[::-1]
    return [after[0], *map(joined, before, after[1:]), before[-1]]


def thermodynamics(
    H: LinearMap, temperatures: Numbers, *, samples: int = 20, steps: int = 1000, seed: int = 0
) -> Thermodynamics:
    """E = Tr(H e^(-H/T)) / Z and C = (<H²> - E²) / T², with k_B = 1 and jackknife errors.

    Args:
        H: a Hermitian operator.
        temperatures: positive numbers, of shape (n,).
        samples: the number of random vectors. Errors fall as its square root, and are largest
            where few levels are occupied.
        steps: the most Lanczos steps for one vector. Each stops once its averages have settled.
        seed: picks the random vectors.
    """
    temperatures = _grid("temperatures", temperatures)
    if temperatures.min() <= 0:
        raise ValueError(
            f"temperatures must be positive, got {temperatures.min():g}; for T = 0, use eigsh"
        )
    require_eager("thermodynamics", H)
    sampling = _checked_sampling(H := halved(H), samples, steps, seed, len(temperatures))

    def moments(poles: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """log Z, and the mean and variance of H / T, for one vector."""
        _require_table(poles, temperatures)
        reduced = poles[weights > 0, None] / temperatures
        return _mixture(np.log(weights[weights > 0, None]) - reduced, reduced)

    def shares(poles: np.ndarray, weights: np.ndarray) -> np.ndarray:
        above = np.maximum(poles - poles[weights > 0][0], 0)
        parts = weights[:, None] * np.exp(-above[:, None] / temperatures)
        return parts / parts.sum(axis=0)

    resolution = _TEMPERATURES_RESOLVED * temperatures
    rules, settled = _sample_rules(H, sampling, moments, shares, resolution, 1 / temperatures)
    parts = np.stack([moments(*rule) for rule in rules], axis=1)
    _, energy, heat = _mixture(*parts)
    _, energy_error, heat_error = np.sqrt(len(rules) - 1) * np.std(_jackknife(parts), axis=0)
    result = Thermodynamics(
        temperatures, temperatures * energy, temperatures * energy_error, heat, heat_error
    )
    poles = np.hstack([own for own, _ in rules])
    finest = max(float(H.weakest_term()), temperatures.min())
    require_levels_resolved(H, _SETTLED, poles, finest, result)
    if not settled:
        raise ConvergenceError(
            f"thermal averages down to T={temperatures.min():g} had not settled after {steps} "
            "Lanczos steps. Raise steps.",
            result,
        )
    return result


def density_of_states(
    H: LinearMap,
    energies: Numbers | None = None,
    *,
    width: float | None = None,
    samples: int = 20,
    steps: int = 1000,
    seed: int = 0,
) -> DensityOfStates:
    """ρ(E) = Σ_n exp(-(E - E_n)² / 2 width²) / (√(2π) width), whose integral is the dimension.

    Args:
        H: a Hermitian operator.
        energies: where to evaluate ρ, of shape (n,). By default, a grid over the whole spectrum.
        width: the broadening; by default about 1/50 of the spectrum's range.
        samples: the number of random vectors.
        steps: the most Lanczos steps for one vector. About 2 × range / width are needed.
        seed: picks the random vectors.
    """
    energies = None if energies is None else _grid("energies", energies)
    width = None if width is None else positive("width", width)
    require_eager("density_of_states", H)
    points = _FEWEST_ENERGIES if energies is None else len(energies)
    sampling = _checked_sampling(H := halved(H), samples, steps, seed, points)
    blur = epsilon(H.space.dtype) * float(H.norm_bound())
    if width is not None and blur > _BLUR * width:
        raise ConvergenceError(
            f"‖H‖ and width={width:g} span too many orders of magnitude: rounding moves the "
            f"levels by {blur:.0e}. Raise width, or lower the largest penalty or offset."
        )
    if energies is None or width is None:
        low, high = map(float, spectral_range(H, 30))
        one_level = high - low <= 1e3 * epsilon(H.space.dtype) * abs(high)
        width = width or (1e-3 * abs(high) if one_level else high - low) / 50 or 1.0
        if energies is None:
            count = int(np.clip(4 * (high - low) / width, _FEWEST_ENERGIES, _MOST_ENERGIES))
            energies = np.linspace(low - 5 * width, high + 5 * width, count)
    # Settling is judged on the Fourier transform of ρ, which no choice of `energies` can blind.
    times = np.linspace(0, 6, 97) / width

    def transform(poles: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.exp(-1j * np.outer(times, poles)) @ weights * np.exp(-((width * times) ** 2) / 2)

    resolution = np.array([_WIDTHS_RESOLVED * width])
    rules, settled = _sample_rules(
        H, sampling, transform, lambda _, w: w[:, None], resolution, 1 / width
    )
    _require_table(max((poles for poles, _ in rules), key=len), energies)
    curves = np.array(
        [np.exp(-(((energies[:, None] - poles) / width) ** 2) / 2) @ w for poles, w in rules]
    ) * (H.space.dim / (np.sqrt(2 * np.pi) * width))
    error = curves.std(axis=0, ddof=1) / np.sqrt(len(rules))
    result = DensityOfStates(energies, curves.mean(axis=0), error, width)
    poles, finest = np.hstack([own for own, _ in rules]), max(float(H.weakest_term()), width)
    require_levels_resolved(H, _SETTLED, poles, finest, result)
    if not settled:
        raise ConvergenceError(
            f"the density of states at width={width:g} had not settled after {steps} Lanczos "
            "steps. Raise steps or width.",
            result,
        )
    return result
