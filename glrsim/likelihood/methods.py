"""The ways to a likelihood. A fit takes the first that matches its model."""

from pkgutil import resolve_name

from glrsim.errors import NotApplicableError
from glrsim.inference.options import Search
from glrsim.likelihood.method import Method
from glrsim.likelihood.request import FitRequest
from glrsim.settings import EstimatorSettings

# By the model's form. Each is imported on demand, as its libraries may be slow to load.
METHODS = {
    "expression": ("recursion.lags:Lags", "rows.method:RowMethod"),
    "hidden": (
        "recursion.method:Recursion",
        "forward.method:ForwardAlgorithm",
        "kalman.method:KalmanFilter",
        "presample.method:Presample",
        "random_effects.method:SubjectQuadrature",
        "grid.method:GridFilter",
        "particle.method:ParticleFilter",
    ),
    "levels": ("levels.method:ManyLevels",),
    "hidden with factors": ("laplace.method:SparseLaplace",),
    "chain with factors": ("laplace.chain:ChainEffects",),
    "network": ("network.method:LogFit",),
    "chain": ("chain.method:ChainMle", "least_squares.method:LeastSquares"),
}


def method_for(request: FitRequest, settings: EstimatorSettings, search: Search) -> Method:
    """Raises InputError with the cause, and what to use instead."""
    causes, objections = list[str](), list[NotApplicableError]()
    kind_of_fit = (
        "levels" if request.has_many_levels else request.form + " with factors" * request.has_factors
    )
    for path in (paths := METHODS[kind_of_fit]):
        if objections and path != paths[-1]:
            continue
        kind: type[Method] = resolve_name(f"glrsim.likelihood.{path}")
        try:
            found = kind.match(request, settings, search)
        except (
            NotApplicableError
        ) as objection:  # the structure is there, but its derivation fails: only the last is left
            if request.form != "hidden":
                raise
            objections.append(objection)
            continue
        if isinstance(found, Method):
            return found
        causes += [f"{kind.name}, as {found.cause}"] * bool(found.cause)
    if objections:
        raise objections[0]
    raise NotApplicableError(f"{settings.name} cannot use {'; nor '.join(causes)}. Use auto.")
