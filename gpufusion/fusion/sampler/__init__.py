"""The one sampler behind NSD and NSD-GPP, written against the back end's array namespace.

Each step is a function ``(model, state, rng, adapt) -> state`` that leaves the posterior
invariant. Shapes use C chains, m basis functions, n sites, r spatial functions and T dates.
"""
