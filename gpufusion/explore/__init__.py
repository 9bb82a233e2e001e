"""Statistics for looking at data before fusing them, batched over pixels or images.

Each takes whatever `gpufusion.read` takes or returns, and gives labelled arrays on the source's own
grid or stations. They run on the CPU. Take logarithms first if the data need them.
"""

from gpufusion.explore.compare import correlation, functional_distance
from gpufusion.explore.curves import curve_pca, smooth
from gpufusion.explore.harmonic import autocorrelation, harmonic_regression
from gpufusion.explore.images import image_pca, thin_plate
from gpufusion.explore.missing import missing_rate
from gpufusion.explore.variograms import variogram

__all__ = [
    "autocorrelation",
    "correlation",
    "curve_pca",
    "functional_distance",
    "harmonic_regression",
    "image_pca",
    "missing_rate",
    "smooth",
    "thin_plate",
    "variogram",
]
