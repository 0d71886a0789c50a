"""Exact values of credit contracts, from the copulas' closed forms. No frailty is involved."""

from itertools import pairwise, product

import numpy as np

LOSSES = np.array([0.9, 0.25, 0.6, 0.4, 0.75])
RATES = np.array([0.3, 0.9, 0.15, 0.6, 0.45])


def copula(name, theta, v):
    """C(v) along the last axis."""
    if name == "clayton":
        return (1 + (v**-theta - 1).sum(-1)) ** (-1 / theta)
    return (1 - theta) / (np.prod((1 - theta) / v + theta, axis=-1) - theta)


def default_sets(name, theta, times, rates=RATES):
    """Each set of defaults as a row of 0s and 1s, and its probability, by inclusion and exclusion.

    `times` is (..., names): the time at which each name is looked at.
    """
    sets = np.array(list(product((0, 1), repeat=len(rates))))
    others_survive = copula(name, theta, np.where(sets, 1.0, np.exp(-rates * times)[..., None, :]))
    within = (sets[:, None] <= sets[None]).all(-1)
    return sets, others_survive @ (within * (-1.0) ** (sets.sum(1)[None] - sets.sum(1)[:, None]))


def cdo(name, theta, tranche=(0.1, 0.5), maturity=1.5, losses=LOSSES, rates=RATES):
    sets, chances = default_sets(name, theta, np.full(len(rates), maturity), rates)
    low, high = np.multiply(tranche, losses.sum())
    return chances @ (np.clip(sets @ losses, low, high) - low)


def bds(name, theta, kth, leg, maturity=1.5, interest=0.2, dates=(0.4, 1.2), premiums=(0.1, 0.3)):
    """By quadrature over the density of name i defaulting at t, after exactly k − 1 others."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    edges = [0, *dates, maturity]
    protection = paid = triggered = 0.0
    due = np.array(premiums) * np.exp(-interest * np.array(dates))
    for period, (start, end) in enumerate(pairwise(edges)):
        t, dt = start + (nodes + 1) / 2 * (end - start), weights / 2 * (end - start)
        accrued = premiums[period] * (t - start) / (end - start) if period < len(dates) else 0.0
        for i, loss in enumerate(LOSSES):
            sets, chances = default_sets(name, theta, t[:, None] + 1e-30j * (np.arange(len(RATES)) == i))
            density = chances.imag[:, (sets[:, i] == 1) & (sets.sum(1) == kth)].sum(1) * 1e30
            protection += dt @ (density * loss * np.exp(-interest * t))
            paid += dt @ (density * (due[:period].sum() + accrued * np.exp(-interest * t)))
            triggered += dt @ density
    premium = paid + (1 - triggered) * due.sum()
    return {"protection": protection, "premium": premium, "net": protection - premium}[leg]


def with_derivative(value, theta, step=1e-4):
    return np.array([value(theta), (value(theta + step) - value(theta - step)) / (2 * step)])
