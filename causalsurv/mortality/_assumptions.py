"""What the ratios and their limits assume, and what to say when it fails."""

import numpy as np

from causalsurv._checks import show
from causalsurv.exceptions import DataWarning, InferenceWarning
from causalsurv.mortality._causes import ALIVE
from causalsurv.mortality._cohort import Cohort, CohortLayout
from causalsurv.mortality._rate_grid import RateGrid

NO_END = (
    "Without end_of_study there is an SMR but no CMR: the CMR counts the deaths expected up to "
    "the date on which each person's follow-up would have ended had they lived. Pass that date, "
    "or its column, as end_of_study."
)
NONE_EXPECTED = (
    "Deaths were observed where none are expected, for {}, so the ratios are infinite. Check the "
    "rates, or join that cause to another."
)
# Once this share dies, Poisson limits of the CMR are noticeably too wide.
TOO_MANY = 0.2
NOT_POISSON = (
    "Over a fifth of the cohort died ({}). Nobody dies twice, so Poisson limits of the CMR, the "
    "CRR and excess deaths are too wide. Use bootstrap=Bootstrap() for them."
)
NEARLY_ALL = 0.95
NEAR_EXTINCTION = (
    "Nearly everybody died ({}). The SMR's Poisson limits then hold only if the ratio of rates is "
    "the same at all ages; look at person_time()."
)
MANY_DIED = (
    "Over a tenth of the cohort died, so Poisson limits of the CMR, the CRR and excess deaths are "
    "wider than they need be. A bootstrap gives narrower ones."
)
FEW = 10
FEW_DEATHS = (
    f"There are fewer than {FEW} deaths for {{}}, too few for bootstrap limits, which have no "
    'width at 0. Use ci="exact" without a bootstrap for such rows.'
)
FEW_SURVIVORS = (
    f"Fewer than {FEW} people escaped death ({{}}), so the bootstrap limits of the CMR and of "
    "excess deaths may be too narrow. Report them at an earlier time, or report years_lost."
)
_ONE_DAY = 1.001 / 365  # 31 December and the 1 January after it are both used for one end


def broken_assumptions(
    cohort: Cohort, grid: RateGrid, layout: CohortLayout
) -> list[tuple[str, type[Warning]]]:
    """Return a message, and its kind of warning, for each assumption that visibly fails."""
    if layout.end_of_study is None:
        return [(NO_END, InferenceWarning)]
    notes: list[tuple[str, type[Warning]]] = []
    n_lost = np.sum((cohort.cause == ALIVE) & (cohort.exit < cohort.end - _ONE_DAY))
    if n_lost:
        message = (
            f"{n_lost:,} of {len(cohort):,} people were lost to follow-up: they exit alive before "
            "the end of the study. They keep their full potential follow-up although their deaths "
            "go unseen, which lowers the CMR and raises years_lost. Mark them in lost_col to end "
            "it at their exit."
        )
        notes.append((message, DataWarning))
    if len(grid.causes) == 1 and not grid.has_total:
        message = (
            f"The rates have the one cause {show(grid.causes[0])}, so the CMR assumes that nobody "
            'dies of anything else. Add all-cause rates or, if these are they, label them "all".'
        )
        notes.append((message, DataWarning))
    return notes
