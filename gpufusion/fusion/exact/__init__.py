"""The exact engine: dense algebra on the covariance of the observations, whatever the terms.

Given the parameters, everything is Gaussian. So the terms are integrated out in closed form, and
only the twenty or so parameters are left to find (`mode`) and to integrate over (`nodes`). Shapes
use N observations at n sites on T dates, K slopes, p parameters and B settings of them.
"""
