import pandas as pd

from causalsurv import CMRCalculator, RateTable


def people(n=1, **columns):
    """A cohort whose members, unless told otherwise, are followed from age 40 in 2000 to 2010."""
    usual = {"birth": 1960.0, "entry": 2000.0, "exit": 2010.0, "cause": None}
    n = max([n, *(len(values) for values in columns.values() if isinstance(values, list))])
    return pd.DataFrame(usual | columns, index=range(n))


def flat_rates(**rates):
    return RateTable(pd.DataFrame({"cause": list(rates), "rate": rates.values()}), None, None)


def fit(cohort, rates=None, **arguments):
    arguments = {"end_of_study": 2010} | arguments
    return CMRCalculator(rates or RateTable.constant(0.1), **arguments).fit(cohort)


def value(calculator, measure, cause="all", group="all", **arguments):
    rows = calculator.effect(measures=measure, **arguments).set_index(["group", "cause"])
    return rows.loc[(group, cause), "estimate"]
