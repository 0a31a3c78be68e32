"""Read the sample of a method that takes no covariates."""

from survproc.data.reading import DataOptions, read_sample
from survproc.data.sample import Sample
from survproc.data.tables import TableLike
from survproc.errors import DataError


def read_lives(formula: str, data: TableLike, options: DataOptions) -> Sample:
    sample = read_sample(formula, data, "with intercept", options)
    if (
        sample.predictors.design.names != ("Intercept",)
        or sample.strata is not None
        or sample.predictors.offsets
    ):
        raise DataError("This takes no covariates: write Surv(time, event) alone, or use sp.aft.")
    return sample
