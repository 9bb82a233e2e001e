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
_WIDER_SHARE = 0.25


class Sizes(NamedTuple):
    chains: int
    functions: int  # over time and wavelength
    bandwidth: int
    knots: int
    shared: bool  # whether it has `auto`'s terms
    copies: int = 1  # of the sampler, one for each spectral component
    errors: bool = False  # whether it samples bounds, or noise that is not normal


def _sampler_values(problem: Problem, sizes: Sizes, on_gpu: bool) -> dict[str, float]:
    """The doubles that the sampler holds, by what would reduce them."""
    (n, dates), (chains, m, width, r, shared, _, errors) = problem.count.shape[:2], sizes
    # Arrays of (chains, functions, sites): the state, and the space that the steps work in. A GPU
    # holds every site's banded factor at once, and its pool keeps what has been freed.
    arrays = 16 + (3 * width if problem.spectral and not shared else 0)
    arrays += on_gpu * (2 if shared else 6) * width
    by_sites = n * (chains * m * arrays + 2 * width * m + shared * dates * (4 + 3 * chains))
    by_sites += n * errors * dates * (14 + chains * (4 if problem.side is None else 8))
    by_sites += n * (not shared) * len(problem.others) * chains * m * 8
    systems = chains * m / width * (3 if on_gpu else 0) + 8
    by_knots = 5 * r * n + (systems + shared * dates) * min(2 * r, n) ** 2 / (4 if shared else 1)
    return {
        "Use fewer --chains or --n-basis, or fewer sites through --coarsen or --bbox.": by_sites,
        "Use fewer knots, such as --knots 100.": by_knots,
    }


def _inputs(problem: Problem) -> int:
    """The bytes in the sources and their working copies."""
    return 8 * (5 * problem.response.size + 3 * sum(own.values.size for own in problem.layers))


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
    parts = _sampler_values(problem, sizes, device is not None)
    sampler, remedy = 8 * sizes.copies * sum(parts.values()), max(parts, key=lambda key: parts[key])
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
        if 8 * wider.copies * sum(_sampler_values(problem, wider, True).values()) > room:
            break
        sizes = wider
    return sizes.chains
