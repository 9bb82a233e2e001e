"""What an NSD fit will hold at its peak, so that one that cannot fit is refused at once."""

from typing import NamedTuple

from gpufusion.backend import Backend
from gpufusion.backend.memory import require_memory
from gpufusion.backend.threads import thread_count
from gpufusion.fusion.costs import exact_effort
from gpufusion.prepare.problem import Problem

# The interpreter, the libraries and a tile of the maps.
_BASE = 0.5 * 2**30
# A sweep has a thread for each chain and site, and about this many fill a large GPU.
_GPU_THREADS, _MOST_CHAINS = 2**17, 16
# Chains are added only while the sampler takes at most this share of the GPU's memory.
_WIDER_SHARE = 0.25


class Sizes(NamedTuple):
    chains: int
    functions: int  # over time and wavelength
    bandwidth: int
    knots: int
    shared: bool  # whether it has `auto`'s terms
    copies: int = 1  # of the sampler, one for each spectral component
    errors: bool = False  # whether it samples bounds, or noise that is not normal


def _site_values(problem: Problem, sizes: Sizes, on_gpu: bool) -> int:
    """The doubles that one sampler holds for each site."""
    chains = sizes.chains
    m = sizes.functions
    width = sizes.bandwidth
    dates = problem.count.shape[1]
    # Arrays of (chains, functions, sites): the state, and the space that the steps work in.
    arrays = 16
    if not sizes.shared:
        arrays += 8 * len(problem.others) + (3 * width if problem.spectral else 0)
    if on_gpu:
        # It holds every site's banded factor at once, and its pool keeps what has been freed.
        arrays += (2 if sizes.shared else 6) * width
    values = chains * m * arrays + 2 * width * m
    if sizes.shared:
        values += dates * (4 + 3 * chains)
    if sizes.errors:
        values += dates * (14 + chains * (4 if problem.side is None else 8))
    return values


def _knot_values(problem: Problem, sizes: Sizes, on_gpu: bool) -> float:
    """The doubles that one sampler holds in the fields' bases and in their square systems."""
    n, dates = problem.count.shape[:2]
    systems = sizes.chains * sizes.functions / sizes.bandwidth * (3 if on_gpu else 0) + 8
    square = min(2 * sizes.knots, n) ** 2
    in_systems = (systems + dates) * square / 4 if sizes.shared else systems * square
    return 5 * sizes.knots * n + in_systems


def _sampler_bytes(problem: Problem, sizes: Sizes, on_gpu: bool) -> tuple[float, str]:
    """What the samplers hold, and how to reduce the larger part of it."""
    by_sites = len(problem.count) * _site_values(problem, sizes, on_gpu)
    by_knots = _knot_values(problem, sizes, on_gpu)
    if by_sites >= by_knots:
        remedy = "Use fewer --chains or --n-basis, or fewer sites through --coarsen or --bbox."
    else:
        remedy = "Use fewer knots, such as --knots 100."
    return 8 * sizes.copies * (by_sites + by_knots), remedy


def _inputs(problem: Problem) -> int:
    """The bytes in the sources and their working copies."""
    return 8 * (5 * problem.response.size + 3 * sum(layer.values.size for layer in problem.layers))


def check_exact_memory(problem: Problem, copies: int, backend: Backend) -> None:
    """``copies`` is the number of spectral components, each of which keeps a factor to predict."""
    count, nodes = problem.observations, exact_effort(problem).nodes
    subject, remedy = f"An exact fit of {count} values", "Use --engine gibbs."
    device = backend.device_memory()
    at_once = min(backend.batch_size(count**2) * (1 if device else thread_count()), nodes)
    # The terms' fixed factors, and for each node in hand its covariance and two temporaries.
    matrices = 8 * count**2 * (4 + copies + 3 * at_once)
    forms = 8 * 3 * copies * nodes * len(problem.days) * len(problem.site_xy)
    if device is not None:
        require_memory(matrices + forms, subject, remedy, device, "GPU memory")
        matrices = forms = 0
    require_memory(_BASE + _inputs(problem) + matrices + forms, subject, remedy)


def check_memory(problem: Problem, sizes: Sizes, backend: Backend) -> None:
    device = backend.device_memory()
    sampler, remedy = _sampler_bytes(problem, sizes, on_gpu=device is not None)
    inputs = _inputs(problem)
    subject = f"A fit of {len(problem.site_xy)} sites with {sizes.knots} knots"
    if device is not None:
        require_memory(sampler, subject, f"{remedy} Or use --backend numpy.", device, "GPU memory")
        sampler /= 4 * sizes.chains
    if inputs > sampler:
        remedy = "Use fewer dates or pixels, through --time-means, --period or --coarsen."
    require_memory(_BASE + inputs + sampler, subject, remedy)


def most_chains(problem: Problem, sizes: Sizes, backend: Backend) -> int:
    """As many as a GPU could run in the time of ``sizes.chains``, in a small share of its memory.

    That is its total memory, since a seed must fix the result whatever else is running.
    """
    room, sites = (backend.device_memory(total=True) or 0.0) * _WIDER_SHARE, len(problem.site_xy)
    while sizes.chains < _MOST_CHAINS and sizes.chains * sites < _GPU_THREADS:
        wider = sizes._replace(chains=2 * sizes.chains)
        needed, _ = _sampler_bytes(problem, wider, on_gpu=True)
        if needed > room:
            break
        sizes = wider
    return sizes.chains
