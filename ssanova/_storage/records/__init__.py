"""The format of a saved model: one `Record` for each kind of object, in files by subject.

What a released version declares is never edited. A later version adds records, with ``since=``, or
fields, with ``added=``. The two records at the top of a file are in `model`.
"""

from ssanova._storage.records.design import DESIGN
from ssanova._storage.records.distributions import SEVERAL_PREDICTORS
from ssanova._storage.records.fit import FIT
from ssanova._storage.records.likelihoods import LIKELIHOODS
from ssanova._storage.records.observations import OBSERVATIONS
from ssanova._storage.records.posteriors import POSTERIORS
from ssanova._storage.records.spaces import SPACES
from ssanova._storage.records.values import ABSENT, VALUES

RECORDS = (
    *VALUES,
    ABSENT,
    *DESIGN,
    *SPACES,
    *LIKELIHOODS,
    *POSTERIORS,
    *SEVERAL_PREDICTORS,
    *FIT,
    *OBSERVATIONS,
)
