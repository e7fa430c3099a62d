"""G-estimation against the blueprint's recipe: one weighted logistic fit for each candidate."""

import warnings

import numpy as np

from benchmarks.calibration.gestimation import snaft
from benchmarks.speed.measure import Figure, measure
from causalsurv import datasets

N_PEOPLE = 40_000
GRID = np.linspace(-1.5, 1.5, 301)


def cohort(n_people):
    return datasets.make_worker_cohort(n_people, psi=0.4, random_state=0).data


def ours(n_people):
    data = cohort(n_people)

    def work():
        psi = snaft().fit(data).effect(measures="psi").iloc[0]
        return len(data), psi[["estimate", "ci_lower", "ci_upper"]].to_numpy(dtype=float)

    return work


def refitting(n_people, grid):
    import statsmodels.api as sm

    data = cohort(n_people).assign(one=1.0)
    warnings.filterwarnings("ignore", "cov_type not fully supported")

    def work():
        by_person = data.groupby("id")
        rows = data.assign(
            before=by_person["exposed"].shift(fill_value=0), total=by_person["exposed"].cumsum()
        )
        staying = 1.0
        for name, terms, at_risk in [
            ("lost", ["one", "sick", "total"], rows),
            ("other", ["one", "sick"], rows[rows["lost"] == 0]),
        ]:
            staying *= 1 - sm.Logit(at_risk[name], at_risk[terms]).fit(disp=0).predict(rows[terms])
        rows["weight"] = 1 / staying.groupby(rows["id"]).transform("prod")
        rows["exposed_time"] = rows["length"] * rows["exposed"]
        sums = rows.groupby("id")[["length", "exposed_time", "dead", "lost", "other"]]
        totals = sums.transform("sum")
        used = (totals["lost"] + totals["other"] == 0) & (rows["at_work"] == 1)
        rows, totals = rows[used], totals[used]
        terms, z, start = rows[["one", "before", "sick", "end"]].to_numpy(), [], None
        clusters = {"groups": rows["id"].to_numpy(), "use_correction": False}
        for psi in grid:
            time = totals["length"] + totals["exposed_time"] * np.expm1(psi)
            delta = (totals["dead"] == 1) & (time < rows["end"] * min(1, np.exp(psi)))
            fit = sm.GLM(
                rows["exposed"].to_numpy(),
                np.column_stack([terms, delta]),
                sm.families.Binomial(),
                var_weights=rows["weight"].to_numpy(),
            ).fit(start_params=start, cov_type="cluster", cov_kwds=clusters)
            start = fit.params
            z.append(fit.tvalues[-1])
        accepted = grid[np.abs(z) < 1.96]
        return np.array([grid[np.abs(z).argmin()], accepted.min(), accepted.max()])

    return work


def figures(n_people=N_PEOPLE, grid=GRID):
    fast, slow = measure(ours, n_people), measure(refitting, n_people, grid, repeats=1)
    n_rows, found = fast.result
    work = f"G-estimate and interval, {n_people:,} people, {n_rows:,} rows"
    ratio, gap = slow.seconds / fast.seconds, np.abs(found - slow.result).max()
    times = f"{fast.seconds:.2f} s against {slow.seconds:.0f} s"
    yield Figure(
        f"{work}, against statsmodels at {len(grid)} values",
        f"{ratio:.0f} times faster ({times})",
        "at least 100 times",
        ratio >= 100,
    )
    yield Figure(
        f"{work}: peak memory", f"{fast.peak_mb:.0f} MB", "under 1 GB", fast.peak_mb < 1000
    )
    step = grid[1] - grid[0]
    yield Figure(
        f"{work}: largest difference in psi or a limit",
        f"{gap:.3f}",
        "within two grid steps",
        bool(gap <= 2 * step),
    )
