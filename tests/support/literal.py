"""Slow, literal versions of the definitions, to check the fast ones against."""

import itertools

import numpy as np


def risk_sets(start, stop, event, stratum):
    """For each event time of each stratum: the time, who is at risk, and who has the event."""
    for s in np.unique(stratum):
        for time in np.unique(stop[event & (stratum == s)]):
            at_risk = np.flatnonzero((stratum == s) & (start < time) & (time <= stop))
            yield time, at_risk, at_risk[event[at_risk] & (stop[at_risk] == time)]


def columns(data, stratum=None):
    codes = np.zeros(len(data)) if stratum is None else data[stratum].to_numpy()
    return data["start"].to_numpy(), data["stop"].to_numpy(), data["event"].to_numpy() == 1, codes


def cox(sets, x, beta, ties="efron", weights=None, offset=0.0):
    """Log-likelihood, score, information and expected events, one event at a time."""
    weights = np.ones(len(x)) if weights is None else weights
    eta = x @ beta + offset
    loglik, score, information = 0.0, np.zeros(len(beta)), np.zeros((len(beta),) * 2)
    expected = np.zeros(len(x))
    for _, at_risk, dead in sets:
        loglik += weights[dead] @ eta[dead]
        score += weights[dead] @ x[dead]
        if ties == "exact":
            subsets = np.array(list(itertools.combinations(at_risk, len(dead))))
            steps = [(1.0, np.exp(eta[subsets].sum(axis=1)), x[subsets].sum(axis=1))]
        else:
            fractions = np.arange(len(dead)) / len(dead) * (ties == "efron")
            risk = weights[at_risk] * np.exp(eta[at_risk])
            shares = [1 - f * np.isin(at_risk, dead) for f in fractions]
            steps = [(weights[dead].mean(), risk * share, x[at_risk]) for share in shares]
        for weight, sizes, values in steps:
            chance = sizes / sizes.sum()
            centred = values - chance @ values
            loglik -= weight * np.log(sizes.sum())
            score -= weight * chance @ values
            information += weight * centred.T @ (chance[:, None] * centred)
            if ties != "exact":
                expected[at_risk] += weight * chance / weights[at_risk]
    return loglik, score, information, expected


def ages(data, eta):
    """Each row's age at its start and stop; a gap takes the covariates of the row after it."""
    length = data["stop"] - data.groupby("id")["stop"].shift(fill_value=0)
    stop = (length * np.exp(-eta)).groupby(data["id"]).cumsum()
    return (stop - (data["stop"] - data["start"]) * np.exp(-eta)).to_numpy(), stop.to_numpy()
