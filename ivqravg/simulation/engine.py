"""The Monte Carlo engine: replications in blocks, in parallel, saved as they finish."""

import os
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from ivqravg.errors import DataWarning, IVQRWarning, warn
from ivqravg.estimators import Estimators, Options, check_count, check_methods, check_taus
from ivqravg.model import IVQR
from ivqravg.progress import progress_bar
from ivqravg.simulation.models import DGP
from ivqravg.simulation.risk import Simulation
from ivqravg.simulation.store import Block, Store, fingerprint

_BLOCK = 20  # replications in one task and one file; part of the stored format
_PER_FIT = ("params", "weights", "lower", "upper", "error", "seconds")


def replication(design: DGP, index: int = 0, seed: int = 0) -> IVQR:
    """Return the model of one replication, whose data depend on these arguments alone.

    Examples
    --------
    >>> from ivqravg.simulation import Model1
    >>> replication(Model1(c1=0.5, n=500)).fit(0.5).nobs
    500
    """
    return IVQR(**design.draw(np.random.default_rng([seed, fingerprint(design), index, 0])))


def simulate(
    designs: DGP | Sequence[DGP],
    taus: float | Sequence[float] = 0.5,
    methods: Sequence[str] | None = None,
    n_reps: int = 200,
    *,
    seed: int = 0,
    path: str | os.PathLike[str] | None = None,
    n_jobs: int = -1,
    intervals: bool = False,
    progress: bool = True,
    **options: Any,
) -> Simulation:
    """Fit each method at each quantile to replications of each design.

    Results do not depend on the number of workers, nor on the other methods, quantiles and
    designs. Under joblib's ``"dask"`` backend the same call runs on a Dask cluster.

    Parameters
    ----------
    designs
        One or more of ``Model1``, ``Model2``, ``Model3``, or a ``DGP`` of your own.
    taus
        The quantiles. They share each replication's data.
    methods
        By default, every method except ``inverse_qr``. ``ivqr``, the baseline, is always run.
    n_reps
        Replications of each design.
    seed
        Fixes the data and the bootstrap draws.
    path
        A folder in which to save finished work. The same call then resumes the run, and may
        add methods, designs or replications to it.
    n_jobs
        Worker processes, each with one BLAS thread; -1 uses every core.
    intervals
        Also keep 95% intervals, for ``Simulation.coverage``.
    progress
        Show a progress bar if the run takes more than a moment.
    **options
        Options of ``IVQR.fit``. Here ``n_bootstrap`` is 50 by default, as in the paper.
    """
    designs = tuple(designs) if isinstance(designs, Sequence) else (designs,)
    if not designs:
        raise ValueError("designs is empty; give at least one, such as Model1().")
    quantiles, chosen = check_taus(taus), check_methods(methods)
    chosen = chosen if "ivqr" in chosen else ("ivqr", *chosen)
    check_count("n_reps", n_reps, 2)
    checked = Options.of(**{"n_bootstrap": 50, **options}, seed=seed, progress=False)
    for design in designs:
        fingerprint(design)  # refuses what is not a design before any work starts
    settings = {**asdict(checked), "taus": quantiles, "intervals": intervals}
    del settings["progress"]
    store = None if path is None else Store(path, settings)

    starts = range(0, n_reps, _BLOCK)
    blocks: dict[tuple[int, int], Block] = {}
    tasks = []
    for d, design in enumerate(designs):
        for start in starts:
            block = blocks[d, start] = store.load(design, start) if store else {}
            reps = range(start, min(start + _BLOCK, n_reps))
            if missing := [m for m in chosen if len(block.get(f"{m}/error", ())) < len(reps)]:
                arguments = design, reps, quantiles, missing, checked, intervals
                tasks.append(delayed(_run_block)((d, start), *arguments))

    with progress_bar(len(tasks), "simulate", progress, delay=2) as advance:
        workers = Parallel(
            n_jobs if len(tasks) > 1 else 1, return_as="generator_unordered", batch_size=1
        )
        for (d, start), block in workers(tasks):
            blocks[d, start] |= block
            if store:  # saved here, so that remote workers need no shared disk
                store.save(designs[d], start, blocks[d, start])
            advance(1)

    arrays = [_join([blocks[d, s] for s in starts], chosen, n_reps) for d in range(len(designs))]
    run = Simulation(designs, quantiles, chosen, settings | {"n_reps": n_reps}, tuple(arrays))
    if len(failures := run.failures()):
        warn(
            f"{len(failures)} fits failed and are left out of the summaries; failures() lists "
            f"them. The first: {failures['error'].iloc[0]}",
            DataWarning,
        )
    return run


def _run_block(
    key: tuple[int, int],
    design: DGP,
    reps: range,
    taus: Sequence[float],
    methods: Sequence[str],
    options: Options,
    intervals: bool,
) -> tuple[tuple[int, int], Block]:
    p, shape = len(design.truth(taus[0])), (len(reps), len(taus))
    fits: dict[str, list[Block]] = {method: [] for method in methods}
    block: Block = {"terms": np.array([""] * p)}
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", IVQRWarning)
        for index in reps:
            entropy = [options.seed, fingerprint(design), index, 1]
            own = replace(options, seed=int(np.random.SeedSequence(entropy).generate_state(1)[0]))
            try:
                model = replication(design, index, options.seed)
            except ValueError as error:  # such as an instrument that came out constant
                for method in methods:
                    fits[method] += [{"error": f"{type(error).__name__}: {error}"}] * len(taus)
                continue
            if len(model.terms) != p:
                raise ValueError(
                    f"truth() gives {p} coefficients, but the terms are {model.terms}."
                )
            block["terms"] = np.array(model.terms)
            for tau in taus:
                estimators = model._estimators(tau, own)
                for method in methods:
                    fits[method].append(_fit(model, estimators, method, intervals))

    for method, rows in fits.items():
        components: list[str] = next((row["components"] for row in rows if "components" in row), [])
        blank = {"params": np.full(p, np.nan), "weights": np.full(len(components), np.nan)}
        blank |= dict.fromkeys(("lower", "upper"), np.full(p * intervals, np.nan))
        defaults: Block = {**blank, "error": "", "seconds": 0.0}
        block[f"{method}/components"] = np.array(components, dtype=str)
        for name, default in defaults.items():
            values = np.array([row.get(name, default) for row in rows])
            block[f"{method}/{name}"] = values.reshape(shape + values.shape[1:])
    return key, block


def _fit(model: IVQR, estimators: Estimators, method: str, intervals: bool) -> Block:
    """One fit's figures, or why it failed."""
    began = time.thread_time()
    try:
        estimate = estimators[method]
        fit: Block = {"params": estimators.sample.original(estimate.beta)}
        if estimate.weights is not None:
            fit |= {"weights": estimate.weights, "components": list(estimate.components)}
        if intervals:
            fit["lower"], fit["upper"] = model._result(estimators, method).conf_int().to_numpy().T
    except ValueError as error:
        fit = {"error": f"{type(error).__name__}: {error}"}
    return fit | {"seconds": time.thread_time() - began}


def _join(blocks: list[Block], methods: Sequence[str], n_reps: int) -> Block:
    """Stack a design's blocks. One in which every fit failed knows no names."""
    joined = {"terms": max((block["terms"] for block in blocks), key=lambda names: names[0])}
    for method in methods:
        components = max((block[f"{method}/components"] for block in blocks), key=len)
        joined[f"{method}/components"] = components
        for name in _PER_FIT:
            parts = [block[f"{method}/{name}"] for block in blocks]
            if name == "weights":
                parts = [
                    a if a.size else np.full((*a.shape[:2], len(components)), np.nan) for a in parts
                ]
            joined[f"{method}/{name}"] = np.concatenate(parts)[:n_reps]
    return joined
