"""The sizes past which a model is refused, before anything large is allocated.

Unless a comment says otherwise, each is about where a fit would take many minutes or several GiB.
"""

from ssanova._messages import SSANOVAError

FORMULA_CHARACTERS = 10_000
TERMS = 300
SUBSPACES = 256
LEVELS = 20_000
GROUPS = 2_000_000  # the levels of a random effect
CORRELATED = 12  # random intercepts and slopes behind one bar, which have 66 correlations
ORDERED_LEVELS = 2_000
RELATED_LEVELS = 6_000  # of neighbours= or covariance=, each of which is a feature
CURVE = 5_000  # the columns of signal()
LAGS = 1_000
LAGGED_VALUES = 2**26  # rows times lags, which are held three times
RATINGS = 30  # the levels of an ordinal response; the search costs their square
CLASSES = 30  # the levels of a multinomial response, each of which has all the features
FIXED_COLUMNS = 2_000
EXACT_POINTS = 12_000
EXACT_DOUBLES = 2**30  # (k + 5) n², which is 8 GiB
FEATURES = 8_000
JOINT_FEATURES = 3_000  # of several predictors or beside a latent process, which are all dense
BLOCK_DOUBLES = 2**27  # of the cross-products of random effects that are eliminated, which is 1 GiB
JOINT_POINTS = 5_000
LATENT_ROWS = 2**22  # that see a latent process; each sweep needs them all in one block
VISIT_PAIRS = 5_000_000
DIMENSIONS = 3  # the numeric variables of a density, whose integral is over all their cells
NODES = 20_000_000  # the cells of a density, or the intervals of a hazard over all its rows
GRID_POINTS = 10_000_000
SAVED_CONTRASTS = 100  # the levels of a factor whose contrasts a model keeps without its rows
# A saved model may unpack to this many times its size on disk. Deflate at the level that every
# release has saved with reaches 229 on constant data, where its highest level reaches 1,030.
SAVED_EXPANSION = 256
SAVED_BYTES = 2**24  # or to 16 MiB if that is more, so that a small file may be zipped again


def require(count: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a count that is past its limit."""
    if count > limit:
        shown = f"{count:,.0f}" if count < 1e15 else "far too many"
        raise SSANOVAError(f"{what}: {shown}, and the limit is {limit:,}. {remedy}")


def exact_points(subspaces: int) -> int:
    """Return the most distinct points that the exact engine takes with this many subspaces."""
    return min(EXACT_POINTS, int((EXACT_DOUBLES / (subspaces + 5)) ** 0.5))
