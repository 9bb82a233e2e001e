"""The values that settings may take. The command's help lists them, so this imports nothing."""

BACKENDS = ("auto", "numpy", "cupy")
PRESETS = ("auto", "published")
ENGINES = ("auto", "exact", "gibbs")
NOISES = ("auto", "normal")
TRANSFORMS = ("none", "log", "area")
BASES = ("bspline", "fourier")
CORRELATIONS = ("exponential", "matern32", "matern52")
KM_PER_UNIT = {"m": 1e-3, "km": 1.0, "ft": 0.3048e-3, "US_survey_foot": 1.2 / 3937}
CRITERIA = ("aic", "bic", "variance")
TRANSITIONS = ("identity", "diagonal", "full")
SCHEMES = ("spatial", "temporal", "blocked", "station", "band")
DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMALS = ("point", "comma")

# The roles that a command's sources play.
PAIR, SINGLE, OTHER = ("response", "covariate"), ("source",), "other"
# These decide what the data are, so models that differ in them cannot share a table of scores.
DATA_SETTINGS = ("transform", "covariate_transform", "max_distance_km", "xy_units")
