"""Covariate models, behind the protocol in `mvfa.core.regression.covariate_model`."""

from typing import Any

from mvfa._messages import check_choice
from mvfa._typing import Array
from mvfa.core.regression.basis import BasisFunction
from mvfa.core.regression.covariate_model import CovariateModel, Function
from mvfa.core.regression.external import Predictors, Regressor, Unarchived
from mvfa.core.regression.formula_function import FormulaFunction
from mvfa.core.regression.linear import Lasso, Linear
from mvfa.core.regression.smooth import Kernel, SparseAdditive, Spline

__all__ = [
    "Kernel",
    "Lasso",
    "Linear",
    "SparseAdditive",
    "Spline",
    "described",
    "resolve",
    "restore",
]

_MODELS = (Linear, Lasso, Spline, Kernel, SparseAdditive)


def resolve(covariate_model: Any) -> CovariateModel:
    """The model that a name, a set of options or a scikit-learn regressor stands for."""
    if isinstance(covariate_model, str):
        by_name = {model.name: model for model in _MODELS}
        check_choice("covariate_model", covariate_model, list(by_name))
        return by_name[covariate_model]()
    if isinstance(covariate_model, _MODELS):
        return covariate_model
    return Regressor(covariate_model)


def described(description: dict[str, Any], function: Function) -> Any:
    """The ``covariate_model`` of a fit, from its description and the function that it fitted."""
    options = dict(description)
    name = options.pop("name")
    if "regressor" not in options:
        return next(model for model in _MODELS if model.name == name)(**options)
    if isinstance(function, Unarchived):
        function()  # It says why it cannot.
    # Without covariates, or factors, the regressor was never used.
    if not isinstance(function, Predictors) or not function.regressors:
        return Linear()
    return function.regressors[0]


def restore(settings: dict[str, Any], arrays: dict[str, Array]) -> Function:
    """Rebuild a function from its `Function.state`."""
    if settings["kind"] == "regressor":
        return Unarchived(arrays["dof"])
    if settings["kind"] == "formula":
        return FormulaFunction.restore(settings, arrays)
    return BasisFunction.restore(settings, arrays)
