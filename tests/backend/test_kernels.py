"""Every kernel against dense algebra: on the CPU, the CUDA source on the host, and any GPU."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.stats import multivariate_normal

from gpufusion.backend.base import CurveSystem, by_chain
from gpufusion.fusion.sampler import fields, rescale, sums

seeds = st.integers(0, 2**32 - 1)
# Chains, bands, extra basis functions, and locations on both sides of a SIMD tile and a GPU block.
sizes = st.tuples(
    st.integers(1, 3), st.integers(1, 5), st.integers(0, 8), st.sampled_from([1, 5, 8, 13, 70])
)


def banded(rng, bands, m, n):
    """Positive semi-definite banded matrices, some of them zero: dense (n, m, m), and as bands."""
    root = np.tril(np.triu(rng.normal(size=(n, m, m))), bands - 1) * (rng.random((n, 1, 1)) < 0.9)
    dense = root.transpose(0, 2, 1) @ root
    stored = np.zeros((bands, m, n))
    for k in range(bands):
        stored[k, k:] = np.diagonal(dense, -k, 1, 2).T
    return dense, stored


def field_targets(backend, system, first, step):
    count, chains, m, n = system.values.shape
    target = backend.xp.empty((chains, len(range(first, m, step)), n))
    scale = backend.xp.empty((count, *target.shape))
    backend.run(fields.targets, target.shape, *system, first, step, 1, scale, target)
    return scale, target


def field_line(backend, system, field, direction):
    chains, _, n = direction.shape
    followed, terms = backend.xp.empty(direction.shape), backend.xp.empty((2, chains, n))
    backend.run(rescale.line, (chains, n), *system, field, direction, followed, terms)
    return terms


def move_field(backend, system, field, first, step, change):
    chains, count, n = change.shape
    moves = backend.xp.ones((1, 1)), change.reshape(chains, count, 1, n)
    backend.run(fields.follow, change.shape, *system, first, step, field, *moves)


def upload(backend, system):
    return type(system)(*(None if part is None else backend.to_device(part) for part in system))


def curve_case(rng, size, paired, shared):
    """A system, and its dense precisions and linear terms with c first."""
    chains, bands, extra, n = size
    m = bands + extra
    (gy, gram), (gx, covariate_gram) = banded(rng, bands, m, n), banded(rng, bands, m, n)
    hy, hx = rng.normal(size=(2, 1 if shared else chains, m, n))
    mean, slope = rng.normal(size=(2, chains, m, n))
    precisions = np.exp(rng.normal(size=(4, chains)))
    p_y, p_c, p_x, p_d = precisions[:, :, None, None, None]

    def column(values):
        return values.transpose(0, 2, 1)[..., None]

    precision, linear = p_y * gy + p_c * np.eye(m), p_y * column(hy) + p_c * column(mean)
    if not paired:
        return CurveSystem(gram, hy, mean, precisions), precision, linear
    beta = column(slope) * np.eye(m)
    lower = p_x * gx + p_c * beta**2 + p_d * np.eye(m)
    precision = np.block([[precision, -p_c * beta], [-p_c * beta, lower]])
    linear = np.concatenate([linear, p_x * column(hx) - p_c * column(slope * mean)], axis=2)
    return CurveSystem(gram, hy, mean, precisions, slope, covariate_gram, hx), precision, linear


@given(seed=seeds, size=sizes, paired=st.booleans(), shared=st.booleans())
def test_curve_moments(backend, seed, size, paired, shared):
    system, precision, linear = curve_case(np.random.default_rng(seed), size, paired, shared)
    bands, m, _ = system.gram.shape
    mean = np.linalg.solve(precision, linear)
    values, log_determinant, explained = map(
        backend.to_host, backend.solve_curves(upload(backend, system))
    )
    assert_allclose(np.concatenate(values, axis=1), mean[..., 0].transpose(0, 2, 1), atol=1e-8)
    assert_allclose(log_determinant, np.linalg.slogdet(precision)[1], atol=1e-8)
    assert_allclose(explained, (mean * linear).sum(axis=(2, 3)), rtol=1e-8)
    covariance = backend.to_host(backend.curve_covariance(upload(backend, system)))
    dense = np.linalg.inv(precision)[..., :m, :m]
    for k in range(bands):
        assert_allclose(
            covariance[:, k, k:], np.diagonal(dense, -k, 2, 3).transpose(0, 2, 1), atol=1e-8
        )
        assert not covariance[:, k, :k].any()


@given(seed=seeds, size=sizes, paired=st.booleans())
def test_curve_draws_have_the_right_covariance(backend, seed, size, paired):
    system, precision, _ = curve_case(np.random.default_rng(seed), size, paired, shared=True)
    device = upload(backend, system)
    mean = backend.to_host(backend.solve_curves(device).values)
    # A draw is linear in its noise, so unit vectors give a root of its covariance.
    columns = []
    for series, j in np.ndindex(len(mean), mean.shape[2]):
        noise = np.zeros(mean.shape)
        noise[series, :, j] = 1.0
        drawn = backend.to_host(backend.solve_curves(device, backend.to_device(noise)).values)
        columns.append(np.concatenate(drawn - mean, axis=1))
    root = np.stack(columns).transpose(1, 3, 2, 0)
    assert_allclose(root @ root.swapaxes(2, 3), np.linalg.inv(precision), atol=1e-8)


@given(seed=seeds, size=sizes, q=st.integers(1, 4), terms=st.integers(1, 3))
def test_tensor_grams_are_sums_of_kronecker_products_and_every_kernel_takes_them(
    backend, seed, size, q, terms
):
    rng, (chains, bands, extra, n), put = np.random.default_rng(seed), size, backend.to_device
    m = bands + extra
    dense, factors = zip(*(banded(rng, bands, m, n) for _ in range(terms)), strict=True)
    vectors = rng.normal(size=(chains, terms, q))
    weights = vectors[..., None] * vectors[:, :, None]
    expected = np.einsum("bijk,cbpq->cijpkq", dense, weights).reshape(chains, n, m * q, m * q)
    gram = sums.tensor_gram(backend, put(np.stack(factors, axis=2)), put(weights))
    for k, band in enumerate(backend.to_host(gram).swapaxes(0, 1)):
        assert_allclose(band[:, k:], np.diagonal(expected, -k, 2, 3).swapaxes(1, 2), atol=1e-10)
        assert not band[:, :k].any()
    assert not np.tril(expected, -bands * q).any()

    score, mean, slope = rng.normal(size=(3, chains, m * q, n))
    solved = backend.solve_curves(
        CurveSystem(gram, put(score), put(0 * mean), put(np.ones((4, chains))))
    )
    direct = np.linalg.solve(expected + np.eye(m * q), score.swapaxes(1, 2)[..., None])[..., 0]
    assert_allclose(backend.to_host(solved.values)[0], direct.swapaxes(1, 2), atol=1e-8)

    def results(chosen):
        """The last chain's, when the chains in ``own`` are run together."""
        g = gram[chosen] if chosen.start == 0 and chains > 1 else gram[chosen][0]
        h, c, b = (put(values[chosen]) for values in (score, mean, slope))
        system = CurveSystem(g, h, c, put(np.ones((4, chains))[:, chosen]), b, g, h)
        ones = put(np.ones(len(c)))
        moving = fields.FieldSystem(
            by_chain(g), h, ones, ones, b[None], c.copy(), b.copy(), backend.xp.stack([h, c])
        )
        outputs = [backend.solve_curves(system).values[1], backend.curve_covariance(system)]
        outputs += [sums.band_residual(backend, g, h, c), sums.explained_squares(backend, g, h, c)]
        outputs += [
            field_targets(backend, moving, 0, bands * q)[1],
            field_line(backend, moving, 1, b)[1],
        ]
        move_field(backend, moving, 1, 0, 1, c)
        return [backend.to_host(values)[-1] for values in (*outputs, moving.curve)]

    for together, alone in zip(
        results(slice(0, chains)), results(slice(chains - 1, chains)), strict=True
    ):
        assert_allclose(together, alone)


def test_an_indefinite_system_gives_nan(backend):
    ones = np.ones((1, 4, 3))
    system = CurveSystem(-5 * ones, ones, ones, np.ones((4, 1)))
    assert np.isnan(backend.to_host(backend.solve_curves(upload(backend, system)).values)).all()


@given(seed=seeds, size=sizes, shared=st.booleans(), field=st.integers(0, 2))
def test_field_kernels_describe_the_log_density(backend, seed, size, shared, field):
    rng, (chains, bands, extra, n) = np.random.default_rng(seed), size
    m, first = bands + extra, int(seed % bands)
    dense, gram = banded(rng, bands, m, n)
    score = np.einsum("ijk,cki->cji", dense, rng.normal(size=(1 if shared else chains, m, n)))
    curve, scatter, direction = rng.normal(size=(3, chains, m, n))
    values, multipliers = rng.normal(size=(2, 3, chains, m, n))
    precisions = np.exp(rng.normal(size=(2, chains)))
    multipliers[0] = 1.0
    system = fields.FieldSystem(
        gram[None], score, *precisions, multipliers[1:], curve, scatter, values
    )
    p_y, p_c = precisions[:, :, None, None]

    def log_density(c, e):
        return (
            p_y * c * (score - 0.5 * np.einsum("ijk,cki->cji", dense, c)) - 0.5 * p_c * e**2
        ).sum(axis=1)

    def moved_by(change, start, step):
        device = upload(backend, system)
        move_field(backend, device, field, start, step, backend.to_device(change[:, start::step]))
        c, e, v = map(backend.to_host, device[-3:])
        assert_allclose(
            c - e - (v * multipliers).sum(axis=0),
            curve - scatter - (values * multipliers).sum(axis=0),
            atol=1e-10,
        )
        return log_density(c, e) - log_density(curve, scatter), v

    device = upload(backend, system)
    data = backend, device.gram, device.score, device.curve
    residual = backend.to_host(sums.band_residual(*data))
    assert_allclose(residual, score - np.einsum("ijk,cki->cji", dense, curve), atol=1e-10)
    explained = backend.to_host(sums.explained_squares(*data))
    assert_allclose(explained, (curve * (score + residual)).sum(axis=1), atol=1e-9)
    slope, curvature = backend.to_host(
        field_line(backend, device, field, backend.to_device(direction))
    )
    for t in (0.7, -2.0):
        assert_allclose(
            moved_by(t * direction, 0, 1)[0], t * slope - t * t * curvature / 2, atol=1e-7
        )
    scale, target = map(backend.to_host, field_targets(backend, device, first, bands))
    gain, moved = moved_by(direction, first, bands)
    before, after = (
        ((target - (scale * v[:, :, first::bands]).sum(axis=0)) ** 2).sum(axis=1)
        for v in (values, moved)
    )
    assert_allclose(gain, (before - after) / 2, atol=1e-7)


@given(
    seed=seeds,
    n=st.sampled_from([1, 9, 130]),
    ranks=st.lists(st.integers(1, 19), min_size=1, max_size=3) | st.just([70, 65]),
)
def test_dense_kernels(backend, seed, n, ranks):
    rng, starts = np.random.default_rng(seed), (0, *np.cumsum(ranks).tolist())
    owner, put = np.repeat(np.arange(len(ranks)), ranks), backend.to_device
    basis, scale = rng.normal(size=(len(owner), n)), rng.normal(size=(len(ranks), 2, 3, n))
    (target, shift), noise = rng.normal(size=(2, 2, 3, n)), rng.normal(size=(2, 3, len(owner)))
    prior = np.exp(rng.normal(size=(len(ranks), 2)))
    kernels = np.stack([basis[owner == f].T @ basis[owner == f] for f in range(len(ranks))])
    weights, evidence = map(
        backend.to_host,
        backend.draw_regression(
            *map(put, (basis.T, np.array(starts, float), scale, target, prior, noise))
        ),
    )
    spread = scale / np.sqrt(prior)[:, :, None, None]
    solution, dual_evidence = map(
        backend.to_host, backend.solve_kernels(*map(put, (kernels, spread, target, shift)))
    )
    for c, j in np.ndindex(2, 3):
        design = basis * scale[owner, c, j]
        precision = design @ design.T + np.diag(prior[owner, c])
        expected = np.linalg.solve(precision, design @ target[c, j])
        expected += np.linalg.solve(np.linalg.cholesky(precision).T, noise[c, j])
        assert_allclose(weights[c, j], expected, atol=1e-8)
        covariance = np.eye(n) + design.T / prior[owner, c] @ design
        assert_allclose(
            solution[c, j], np.linalg.solve(covariance, (target - shift)[c, j]), atol=1e-8
        )
        density = multivariate_normal(cov=covariance).logpdf(target[c, j]) + n / 2 * np.log(
            2 * np.pi
        )
        assert_allclose([evidence[c, j], dual_evidence[c, j]], density, atol=1e-7)
    root = backend.to_host(backend.inverse_cholesky(put(covariance)))
    assert_allclose(root, np.linalg.inv(np.linalg.cholesky(covariance)), atol=1e-8)


@pytest.mark.parametrize("size", [1, 7, 150])
def test_the_dense_factorisations_match_numpys(backend, size):
    rng, put, get = np.random.default_rng(size), backend.to_device, backend.to_host
    roots, sides = rng.normal(size=(2, size, size + 3)), rng.normal(size=(size, 3))
    matrices = roots @ roots.transpose(0, 2, 1)
    for actual, expected in (
        (
            backend.solve_factored(backend.cholesky(put(matrices)), put(sides)),
            np.linalg.solve(matrices, sides),
        ),
        (
            backend.invert_factor(backend.cholesky(put(matrices))),
            np.linalg.inv(np.linalg.cholesky(matrices)),
        ),
        (backend.invert_factored(backend.cholesky(put(matrices))), np.linalg.inv(matrices)),
    ):
        np.testing.assert_allclose(get(actual), expected, atol=1e-9)
    lower, vectors = np.linalg.cholesky(matrices), rng.normal(size=(2, size))
    for transposed, factor in enumerate((lower, lower.transpose(0, 2, 1))):
        solved = get(
            backend.solve_lower(backend.cholesky(put(matrices)), put(vectors), bool(transposed))
        )
        np.testing.assert_allclose((factor @ solved[:, :, None])[:, :, 0], vectors, atol=1e-9)
    group = rng.integers(4, size=size)
    expected = [
        [matrices[0][np.ix_(group == a, group == b)].sum() for b in range(4)] for a in range(4)
    ]
    np.testing.assert_allclose(
        get(backend.pooling(group, 4)(put(matrices[0]))), expected, atol=1e-9
    )
    assert not (get(backend.cholesky(put(-matrices)).diagonal(0, 1, 2)) > 0).all(axis=1).any()


@given(seeds, st.integers(1, 9), st.integers(1, 6))
def test_sparse_products_and_tridiagonal_systems(backend, seed, rows, order):
    rng, put, get = np.random.default_rng(seed), backend.to_device, backend.to_host
    matrix = rng.normal(size=(rows, 7)) * (rng.random((rows, 7)) < 0.2)
    dense = rng.normal(size=(7, order))
    assert_allclose(
        get(backend.sparse_product(sparse.csr_array(matrix))(put(dense))), matrix @ dense
    )
    diagonal, beside, sides = 2.1 + rng.random((rows, order)), *rng.uniform(-1, 1, (2, rows, order))
    beside[:, -1] = 0.0
    system = backend.tridiagonal(put(diagonal), put(beside))
    for k, (pivots, solved) in enumerate(
        zip(get(system.pivots), get(system.solve(put(sides))), strict=True)
    ):
        whole = np.diag(diagonal[k]) + np.diag(beside[k, :-1], 1) + np.diag(beside[k, :-1], -1)
        assert_allclose(whole @ solved, sides[k], atol=1e-12)
        assert_allclose(pivots, np.linalg.cholesky(whole).diagonal() ** 2)
