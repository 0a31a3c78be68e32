"""Draws from a log density, by an ensemble of Markov chains run with emcee."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from survproc.engine.arrays import Array
from survproc.engine.multipliers import tracked

_PROPOSAL_DF = 6


@dataclass(frozen=True)
class _StudentProposal:
    """Independent proposals from a multivariate t. ``root`` is the Cholesky factor of its scale."""

    mean: Array
    root: Array

    @classmethod
    def fitted_to(cls, points: Array) -> "_StudentProposal":
        cov = np.atleast_2d(np.cov(points.T))
        # Walkers that have not spread out leave the covariance singular.
        jitter = np.diag(1e-10 * np.diag(cov) + 1e-300)
        return cls(points.mean(axis=0), np.linalg.cholesky(cov + jitter))

    def _log_density(self, points: Array) -> Array:
        """log q = −(ν + p)/2 × log(1 + |z|²/ν), up to a constant."""
        z = linalg.solve_triangular(self.root, (points - self.mean).T, lower=True)
        return -(_PROPOSAL_DF + len(self.mean)) / 2 * np.log1p((z**2).sum(axis=0) / _PROPOSAL_DF)

    def __call__(self, current: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        """The proposals, and the log of Hastings's ratio q(current) / q(proposed)."""
        # t = normal × √(ν/χ²)
        scale = np.sqrt(_PROPOSAL_DF / random.chisquare(_PROPOSAL_DF, (len(current), 1)))
        proposed = self.mean + scale * random.standard_normal(current.shape) @ self.root.T
        return proposed, self._log_density(current) - self._log_density(proposed)


def run_chains(
    posterior: Callable[[Array], Array],
    walkers: Array,
    warmup: int,
    draws: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> Array:
    """Draws of shape (chains, draws, parameters). ``posterior`` gives the log density of each row.

    Differential-evolution moves find the posterior. After each half of the warm-up, most moves
    become independent proposals fitted to the draws so far, which mix many times faster.

    References
    ----------
    ter Braak, C. J. F. (2006). A Markov chain Monte Carlo version of the genetic algorithm
    Differential Evolution. Statistics and Computing 16, 239–249.

    Foreman-Mackey, D., Hogg, D. W., Lang, D. and Goodman, J. (2013). emcee: the MCMC hammer.
    Publications of the Astronomical Society of the Pacific 125, 306–312.
    """
    import emcee

    chains, parameters = walkers.shape
    stages = [warmup // 2, warmup - warmup // 2, draws]
    bar = tracked(range(sum(stages)), sum(stages), "Sampling", progress)
    moves = [(emcee.moves.DEMove(), 1.0)]
    for length in stages:
        sampler = emcee.EnsembleSampler(chains, parameters, posterior, moves=moves, vectorize=True)
        sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
        with np.errstate(invalid="ignore"):
            for _ in sampler.sample(walkers, iterations=length, skip_initial_state_check=True):
                next(bar)
        steps = sampler.get_chain()  # (length, chains, parameters)
        walkers = steps[-1]
        proposal = _StudentProposal.fitted_to(steps[length // 2 :].reshape(-1, parameters))
        moves = [(emcee.moves.MHMove(proposal), 0.8), (emcee.moves.DEMove(), 0.2)]
    # Run the bar out, which closes it.
    next(bar, None)
    return steps.transpose(1, 0, 2)
