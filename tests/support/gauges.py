"""Random changes of vertex gauge, under which nothing physical may change."""

import numpy as np
import scipy.linalg

from jaxanyons.models import AnyonModel


def random_gauge(model, seed):
    """`model` in the vertex bases |ab → c, α>' = Σ_β u[a,b,c][α,β] |ab → c, β>, for random u."""
    rules = model.fusion_rules
    labels = range(len(rules))
    rng = np.random.default_rng(seed)
    u = {}
    for a, b, c in np.ndindex(rules.shape):
        size = rules[a, b, c]
        if size and a and b:
            matrix = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
            u[a, b, c] = scipy.linalg.polar(matrix)[0]
        else:
            u[a, b, c] = np.eye(size)

    def f(a, b, c, d):
        rows = [np.kron(u[a, b, e], u[e, c, d]) for e in labels if rules[a, b, e] * rules[e, c, d]]
        cols = [np.kron(u[b, c, g], u[a, g, d]) for g in labels if rules[b, c, g] * rules[a, g, d]]
        left, right = scipy.linalg.block_diag(*rows), scipy.linalg.block_diag(*cols)
        return left @ model.f_move(a, b, c, d) @ right.conj().T

    def r(a, b, c):
        return u[a, b, c] @ model.r_move(a, b, c) @ u[b, a, c].conj().T

    paths, charge_map = model.topological_part
    return AnyonModel._build(
        f"{model.name} in gauge {seed}",
        model.charges,
        rules,
        f,
        r,
        braided=model.is_braided,
        topological=None if paths is model else (random_gauge(paths, seed), charge_map),
        exchange_signs=model.exchange_signs,
        factors=model._factors,
    )
