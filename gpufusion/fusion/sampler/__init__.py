"""The one sampler behind NSD and NSD-GPP, written against the back end's array namespace.

Each step is a function ``(model, state, rng, adapt) -> state`` that leaves the posterior
invariant. Shapes use C chains, m basis functions, n sites, r spatial functions and T dates.

The symbols are those of `published_equation`. A site's curve has the coefficients c, of which e is
the *scatter* about the fields, and the covariate's curve has d. The precisions p_y, p_x, p_c and
p_d are those of the response's noise, the covariate's noise, e and d. With B the basis on the dates
and N their counts, a site's *Gram* matrix is ``G = B'N B``, and its *score* is ``B'N y``.
"""
