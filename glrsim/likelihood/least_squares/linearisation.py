"""Conditional least squares: minimises Σ |f(X[i+1]) − g(θ, X[i])|², where g is the conditional mean of f."""

import math
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.inference.geometry import free_to_move
from glrsim.inference.result import Fit
from glrsim.inference.verdicts import parameter_warnings
from glrsim.numerics.box import Box

_NOISE_MARGIN = 3


@dataclass(frozen=True)
class Linearisation:
    """The least squares problem near one point. Errors are NaN for a parameter that has none."""

    step: Floats  # Gauss and Newton's, to the minimum
    covariance: Floats
    mc_error: Floats  # of the step
    on_bound: Bools
    unidentified: Bools

    @property
    def std_error(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    def fit(self, box: Box, path: list[Floats], doubt: str, samples: int | None = None) -> Fit:
        """At the path's end, which has converged unless there is a `doubt`."""
        why = (
            "Other values give the same conditional means, as far as can be told, so there is no standard "
            "error. Add to 'function', use mle, or for cls_grid raise 'samples'."
        )
        warnings = parameter_warnings(box, self.on_bound, self.unidentified, self.std_error, why)
        return Fit(
            estimate=path[-1],
            std_error=self.std_error,
            covariance=self.covariance,
            mc_error=self.mc_error,
            loglik=math.nan,
            loglik_error=math.nan,
            converged=not doubt and not self.unidentified.any(),
            samples=samples,
            paths=[np.array(path)],
            warnings=warnings + [doubt] * bool(doubt),
        )


def _cross(left: Floats, right: Floats) -> Floats:
    """Σ left′ right over the rows, from independent groups (G, rows, ·).

    Pairing only different groups keeps the simulation's variance out of the product.
    """
    groups, whole = len(left), left.sum(0).T @ right.sum(0)
    if groups == 1:
        return whole
    return (whole - sum(a.T @ b for a, b in zip(left, right, strict=True))) / (groups * (groups - 1))


def _jackknife(replicates: Floats) -> Floats:
    return np.sqrt((len(replicates) - 1) * replicates.var(0))


def linearise(
    box: Box, theta: Floats, residuals: Floats, slopes: Floats, counts: Floats, held: Bools | None = None
) -> Linearisation:
    """Theorem 1 of the grid paper: the covariance is H⁻¹ C H⁻¹ / n.

    H = 2 E[∇g ∇g′] is the objective's Hessian at the truth, and C = E[D D′] with D = 2 (f − g) ∇g.
    `residuals` is (G, R, F) and `slopes` (G, R, F, P), from G independent simulations or one exact solve.
    Row r occurred `counts[r]` times.
    """
    groups, size, roots = len(slopes), len(theta), np.sqrt(counts)[:, None]
    scores = np.einsum("grfp,rf->grp", slopes, residuals.mean(0)) * roots
    residuals, slopes = residuals * roots, slopes * roots[:, :, None]
    design, misses = slopes.reshape(groups, -1, size), residuals.reshape(groups, -1, 1)
    hessian, pull = _cross(design, design), _cross(design, misses)[:, 0]
    on_bound = ~free_to_move(box, theta, pull) | (False if held is None else held)
    lengths = np.linalg.norm(design.mean(0), axis=0)
    # Against the data's own scatter, a slope may be rounding error alone.
    moving = ~on_bound & (lengths * np.maximum(np.abs(theta), 1) > 1e-9 * np.linalg.norm(misses.mean(0)))
    basis = np.eye(size)[:, moving] / lengths[moving]
    curvatures, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    basis = basis @ vectors

    without = [(np.delete(design, g, 0), np.delete(misses, g, 0)) for g in range(groups if groups > 1 else 0)]
    replicates = [(_cross(x, x), _cross(x, r)[:, 0]) for x, r in without] or [(hessian, pull)]
    noise = _jackknife(np.array([np.diag(basis.T @ h @ basis) for h, _ in replicates]))
    is_flat = curvatures < 1e-10 + _NOISE_MARGIN * noise
    unidentified = ~on_bound & ~moving
    unidentified[moving] = (np.abs(vectors[:, is_flat]) > 0.05).any(1)
    basis = basis[:, ~is_flat]

    def inverse(matrix: Floats) -> Floats:
        return basis @ np.linalg.solve(basis.T @ matrix @ basis, basis.T)

    covariance = inverse(hessian) @ _cross(scores, scores) @ inverse(hessian)
    reliable = ~on_bound & ~unidentified & (covariance.diagonal() > 0)
    mc_error = _jackknife(np.array([inverse(h) @ b for h, b in replicates]))
    return Linearisation(
        step=inverse(hessian) @ pull,
        covariance=np.where(np.outer(reliable, reliable), covariance, np.nan),
        mc_error=np.where(reliable | (groups == 1), mc_error, np.nan),
        on_bound=on_bound,
        unidentified=~on_bound & ~reliable,
    )
