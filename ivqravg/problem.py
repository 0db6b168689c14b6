"""What every estimator is given: one sample at one quantile."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

from ivqravg.arguments import Array, Options
from ivqravg.bandwidths import Density, window_density
from ivqravg.errors import Diagnostic
from ivqravg.fixed_effects import NoFixedEffects, Start
from ivqravg.numerics.whitening import Sample
from ivqravg.sampling import Sampling, Scores

Step = TypeVar("Step", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False)
class Problem:
    """A sample, how it was drawn, its fixed effects, a quantile and the options."""

    sample: Sample
    sampling: Sampling
    effects: NoFixedEffects
    tau: float
    options: Options
    source: "Problem | None" = None  # the problem of which this is the transformation
    done: dict[tuple[Any, ...], Any] = field(default_factory=dict)  # the steps that methods share
    diagnostics: list[Diagnostic] = field(default_factory=list)  # what those steps met with

    @property
    def n(self) -> float:
        """The effective sample size."""
        return self.sampling.n

    @property
    def start(self) -> Start | None:
        """A point near the root of the smoothed equations, if one is known."""
        return self.effects.start

    @property
    def least_bandwidth(self) -> float:
        """The least smoothing that the equations allow, which is usually zero."""
        return self.effects.least_bandwidth

    def covariance(self, scores: Scores, *, inverted: int = 0, **details: Any) -> Array:
        """``Sampling.covariance``, allowing for the degrees of freedom that fixed effects take.

        ``inverted`` is the size of the block of it that will be inverted, if any.
        """
        sampling = self.sampling.for_inverse(inverted)
        return sampling.covariance(scores, **details) * self.df_factor(sampling)

    def df_factor(self, sampling: Sampling) -> float:
        if (key := ("df_factor", sampling)) not in self.done:
            self.done[key] = self.effects.df_factor(sampling)
        return self.done[key]

    def window_density(self, residuals: Array, x: Array) -> Density:
        """The default estimate of the density at zero, for a fit on the whitened columns ``x``."""
        weights = self.sample.weights
        own = self.effects.density(residuals, weights)
        return own or window_density(residuals, self.tau, x, weights, self.n)

    @property
    def untransformed(self) -> "Problem":
        return self.source or self

    @cached_property
    def for_estimation(self) -> "Problem":
        sampling = self.sampling.for_estimation
        return self if sampling is self.sampling else replace(self, sampling=sampling)


def shared(step: Step) -> Step:
    """Make ``step(problem, ...)`` run once for each problem, however many methods ask for it."""

    @wraps(step)
    def remembered(problem: Problem, *arguments: Any, **named: Any) -> Any:
        key = (step.__module__, step.__name__, problem.sampling, *arguments, *named.values())
        if key not in problem.done:
            problem.done[key] = step(problem, *arguments, **named)
        return problem.done[key]

    return cast(Step, remembered)


def estimator(step: Step) -> Step:
    """Mark a shared step of a point estimate, which sees ``Sampling.for_estimation``.

    All other code sees the design for inference, so no standard error or test gets the wrong one.
    """
    remembered = shared(step)

    @wraps(step)
    def estimated(problem: Problem, *arguments: Any, **named: Any) -> Any:
        return remembered(problem.for_estimation, *arguments, **named)

    return cast(Step, estimated)


@shared
def within_transformed(problem: Problem, instrumented: bool) -> Problem:
    """The problem from which any fixed effects have been taken out at its quantile."""
    sample, effects = problem.effects.at_quantile(
        problem.sample, problem.sampling, problem.tau, problem.options.smoother, instrumented
    )
    if effects is problem.effects:
        return problem
    sampling = effects.quantile_sampling(problem.sampling)
    return Problem(sample, sampling, effects, problem.tau, problem.options, problem)
