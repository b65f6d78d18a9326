"""One elongation rate for each codon, from the Ribo-seq profiles of many genes."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovseries._analysis.fitting.closure_predictor import ClosurePredictor
from markovseries._analysis.fitting.experiments import Comparison, Experiment
from markovseries._analysis.fitting.observations import Observations
from markovseries._analysis.fitting.optimiser import check_size, optimise
from markovseries._analysis.fitting.priors import Prior
from markovseries._base.errors import InputError
from markovseries._base.limits import Limit
from markovseries._base.types import Floats, Integers, ParameterValue
from markovseries._io.catalogue import load_model
from markovseries._states.dynamics import Problem
from .codons import genetic_code, read_codon_rates
from .gene_inference import PRIOR_FACTOR, first_guess, measured_density
from .genes import DATA
from .riboseq import FIRST_SITE, Profile

_SCALE_ERROR = 1e-4  # relative, of the mean dwell time, which only sets the unit
_FULLEST = 0.5  # of a footprint, in the profiles from which the fit starts


class Gene(NamedTuple):
    counts: Floats
    codons: Integers  # their numbers in `sense_codons`, and one more for the stop
    density: float


class CodonRates(NamedTuple):
    codons: list[str]
    rates: Floats
    errors: Floats
    sites: Integers  # how often each occurs
    dispersion: float  # the deviance for each degree of freedom


@functools.cache
def sense_codons() -> dict[str, int]:
    return {codon: n for n, codon in enumerate(sorted(genetic_code(1).sense))}


def as_gene(profile: Profile, density: float, footprint: int) -> Gene:
    measured_density(profile.counts, density, footprint)
    if profile.codons is None or len(profile.codons) < 2:
        raise InputError("It lists no sense codons. Add a column 'codon'.")
    numbers = sense_codons()
    for position, codon in enumerate(profile.codons[:-1], FIRST_SITE):
        if codon not in numbers:
            raise InputError(f"It has '{codon}' at position {position}, which is no sense codon. Check it.")
    if density * footprint > 1 / (1 + footprint**-0.5):
        raise InputError("Its density is above the highest that initiation can give. Check it.")
    return Gene(profile.counts, np.array([*map(numbers.get, profile.codons[:-1]), len(numbers)]), density)


def infer_codon_rates(
    genes: list[Gene], shared: Mapping[str, ParameterValue], footprint: int, limit: Limit
) -> CodonRates:
    """Fit all genes at once. The unknowns are the rates of the sense codons, beta, and each gene's alpha."""
    kinds = len(sense_codons()) + 1
    check_size(kinds + len(genes), limit)
    sites = np.bincount(np.concatenate([gene.codons for gene in genes]), minlength=kinds)
    shares = np.append(sites[:-1] / sites[:-1].sum(), 0)
    (yeast,) = read_codon_rates(DATA / "codon-rates.tsv", ["omega"], genetic_code(1)).values()
    mean_dwell = float(shares[:-1] @ [1 / yeast[codon] for codon in sense_codons()])
    dwells = _relative_dwells(genes, kinds)
    dwells *= mean_dwell / (shares @ dwells)
    alphas = [_first_alpha(gene, dwells, footprint) for gene in genes]
    start = np.log(np.append(1 / dwells, alphas))
    prior = Prior(start.copy(), np.full(len(start), np.log(PRIOR_FACTOR)))
    prior.centres[:kinds] = -np.log(mean_dwell)
    experiments = [_experiment(gene, kinds + n, shared, limit) for n, gene in enumerate(genes)]
    terms = [functools.partial(_without_closure, each) for each in experiments]
    optimum = optimise([*terms, functools.partial(_scale, shares / mean_dwell)], start, prior, is_rough=True)
    dispersion = float(optimum.residuals @ optimum.residuals) / max(len(optimum.residuals) - len(start), 1)
    rates = np.exp(optimum.x[: kinds - 1])
    errors = rates * np.sqrt(optimum.covariance.diagonal()[: kinds - 1] * max(dispersion, 1))
    return CodonRates(list(sense_codons()), rates, errors, sites[:-1], dispersion)


def _relative_dwells(genes: list[Gene], kinds: int) -> Floats:
    """Each codon's reads over those of an even profile. One more of both keeps a rare codon finite."""
    reads = sum(np.bincount(gene.codons, gene.counts, kinds) for gene in genes)
    expected = sum(np.bincount(gene.codons, minlength=kinds) * gene.counts.mean() for gene in genes)
    return np.asarray((reads + 1) / (expected + 1))


def _first_alpha(gene: Gene, dwells: Floats, footprint: int) -> float:
    even = np.full(2 * footprint + 1, min(gene.density, _FULLEST / footprint))
    return float(1 / (first_guess(even, footprint)[0] * dwells[gene.codons].mean()))


def _experiment(gene: Gene, alpha: int, shared: Mapping[str, ParameterValue], limit: Limit) -> Experiment:
    """A gene with its reads pooled by codon, which loses little, and makes each count large."""
    _, pool = np.unique(gene.codons, return_inverse=True)
    exposure = np.full(len(pool), gene.counts.mean() / gene.density)
    reads = np.bincount(pool, gene.counts).astype(float)
    observations = Observations(sparse.csr_array((exposure, (pool, np.arange(len(pool))))), reads, reads >= 0)
    unknowns = {"omega": gene.codons[:-1], "beta": np.array(gene.codons[-1]), "alpha": np.array(alpha)}
    problem = Problem(load_model("translation"), None, ["density"], limit)
    predictor = ClosurePredictor(
        problem, list(unknowns), None, is_rough=True, keeps_start=False, may_jam=True
    )
    predictor.settle_to(observations.precision)
    return Experiment(predictor, {**shared, "L": len(pool) + 1}, unknowns, observations)


def _without_closure(experiment: Experiment, x: Floats) -> Comparison:
    """A comparison that is differentiated at once, since the closures of a genome would fill the memory."""
    comparison = experiment.compare(x)
    jacobian = comparison.jacobian()
    return comparison._replace(jacobian=lambda: jacobian)


def _scale(weights: Floats, x: Floats) -> Comparison:
    """The residual that holds the mean dwell time at that of the yeast table, as counts give no unit."""
    terms = np.append(weights * np.exp(-x[: len(weights)]), np.zeros(len(x) - len(weights)))
    residual = np.log([terms.sum()]) / _SCALE_ERROR
    gradient = -terms / terms.sum() / _SCALE_ERROR
    return Comparison(residual, np.ones(1), lambda: sparse.csr_array(gradient[None]))
