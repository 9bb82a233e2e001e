"""Joint draws of what the default model's chains leave open: new days, and new places."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from gpufusion.backend import Array, Backend
from gpufusion.backend.base import Normals
from gpufusion.bases.roots import SpaceRoot, dense_root
from gpufusion.fusion.sampler.roles import Roles
from gpufusion.fusion.terms import Basis, Grid, KnotField, Reach
from gpufusion.fusion.terms.drawing import Process


def lake_drawer(
    roles: Roles, grid: Grid, seen: np.ndarray, weights: np.ndarray, backend: Backend
) -> Callable[[Array, Normals], Array]:
    """What draws the lake-wide series (1, T), given its values (1, D) on the ``seen`` days.

    ``weights`` (D, T) krige from those. They correct a draw from the prior (Matheron's rule).
    """
    days, put = np.union1d(grid.days, seen), backend.to_device
    one, parts = replace(grid.take(slice(1)), days=days), []
    for term, variance in roles.lake_wide():
        root = term.shape.root({}, days, backend)
        curves = put(np.sqrt(variance) * roles.lake_curves(term, one))
        parts.append((curves, root.size, root.onto(np.arange(len(days))).forward))
    wanted, known = put(np.searchsorted(days, grid.days)), put(np.searchsorted(days, seen))
    kriging = put(weights)

    def draw(values: Array, normals: Normals) -> Array:
        prior: Array = sum(
            (curves * forward(normals((len(curves), size)))).sum(axis=0)
            for curves, size, forward in parts
        )
        return prior.take(wanted) + (values - prior.take(known)) @ kriging

    return draw


def _independent_root(chosen: np.ndarray, backend: Backend) -> SpaceRoot:
    """Of values that are independent at the ``chosen`` places (n,), and zero at the others."""
    mask = backend.to_device(1.0 * chosen[:, None])
    size = len(chosen) if chosen.any() else 0
    return SpaceRoot(size, np.empty((0, 0)), lambda normals: mask * normals)


def open_drawer(
    roles: Roles, grid: Grid, backend: Backend
) -> Callable[[Normals], Iterator[tuple[str, Array]]]:
    """What draws the parts that no sample bears on, each with its term's name and for a unit sd.

    They are all that a place has of its own, what the knots lose there, and past the end of the
    basis the curves' new parts.
    """
    every = np.arange(len(grid.days))
    parts: list[tuple[str, Process, Array]] = []

    @cache
    def unseen(reach: Reach) -> SpaceRoot:
        if isinstance(reach, KnotField):
            return reach.lost_root(grid, backend)
        return _independent_root(grid.site < 0, backend)

    for term in (term for term in roles.equation.processes if term.variance.free):
        if (space := unseen(term.reach)).size:
            process = Process.of(space, term.shape.root({}, grid.days, backend), every)
            parts += [(term.name, process, backend.to_device(x.values)) for x in term.columns(grid)]
    shape = roles.intercept.shape
    assert isinstance(shape, Basis)
    if (fresh := shape.fresh_functions(grid.days)).size:
        functions = backend.to_device(roles.fields[roles.intercept.name].functions(grid).T)
        through_knots = SpaceRoot(
            functions.shape[1], np.empty((0, 0)), lambda weights: functions @ weights
        )
        for term, space in (
            (roles.intercept, through_knots),
            (roles.scatter, _independent_root(grid.site >= 0, backend)),
        ):
            if space.size:
                parts.append((term.name, Process.of(space, dense_root(fresh, backend), every), 1.0))
    return lambda normals: ((name, x * process.draw(normals)) for name, process, x in parts)
