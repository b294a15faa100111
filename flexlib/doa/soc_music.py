"""The paper's MUSIC on the covariance: Algorithm 1 of arXiv:2604.27626, and its grid twin.

It minimises ``aᴴ(I − E·Eᴴ)a`` over the steering vectors a, where E spans the covariance's signals.

References
----------
Schmidt, IEEE Trans. Antennas Propag. 34(3), 1986.
"""

from flexlib.doa.lone_trial import lone_newton_music
from flexlib.doa.pipeline import Pipeline
from flexlib.doa.search import grid_search, newton_search
from flexlib.doa.subspace import covariance_subspace

GRID = Pipeline("soc-music", 2, covariance_subspace, grid_search, in_paper=True).entry(
    "covariance, dense grid"
)
NEWTON = Pipeline(
    "soc-newton-music", 2, covariance_subspace, newton_search, in_paper=True, lone=lone_newton_music
).entry("covariance, Newton refinement")
