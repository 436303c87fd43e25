"""A user's scikit-learn regressor as the covariate model."""

import re
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from mvfa._typing import Array
from mvfa.core.regression.covariate_model import Columns, Rows

LEAST_WEIGHT = 0.01
"""Of the largest weight. A regressor that takes no weights would trust a nearly empty sample as
much as any other, so it does not see those that have less."""


@dataclass(frozen=True)
class Regressor:
    """Both the model and its learner. The regressor sees the design in its own units."""

    template: Any
    poolable: bool = False

    def __post_init__(self) -> None:
        from sklearn.base import is_classifier

        template = self.template
        methods = all(hasattr(template, name) for name in ("fit", "predict", "get_params"))
        if isinstance(template, type) or not methods or is_classifier(template):
            raise TypeError(
                "covariate_model must be a name such as 'lasso', options such as mvfa.Lasso(), or "
                f"an instance of a scikit-learn regressor, not {template!r}."
            )

    def describe(self) -> dict[str, Any]:
        one_line = " ".join(repr(self.template).split())
        text = re.sub(r" at 0x[0-9a-fA-F]+", "", one_line)  # Addresses differ from run to run.
        return {"name": type(self.template).__name__, "regressor": text}

    def prepare(self, design: Array, columns: Columns, seed: int) -> "Regressor":
        from sklearn.base import clone

        settings = self.template.get_params().items()
        unseeded = [
            key for key, value in settings if key.endswith("random_state") and value is None
        ]
        return Regressor(clone(self.template).set_params(**dict.fromkeys(unseeded, seed)))

    def expand(self, design: Array) -> Array:
        return design

    def fit(self, rows: Rows, targets: Array, weights: Array) -> "Predictors":
        from sklearn.base import clone
        from sklearn.utils.validation import has_fit_parameter

        takes_weights = has_fit_parameter(self.template, "sample_weight")
        fitted = []
        for target, weight in zip(targets.T, weights.T, strict=True):
            least = 0 if takes_weights else LEAST_WEIGHT * weight.max()
            kept = weight > least
            unequal = np.ptp(weight[kept]) > 1e-9 * weight.max()
            options = {}
            if takes_weights and unequal:
                options["sample_weight"] = weight[kept] / weight[kept].mean()
            fitted.append(clone(self.template).fit(rows.basis[kept], target[kept], **options))
        return Predictors(tuple(fitted), np.eye(len(fitted)), np.zeros(len(fitted)))


@dataclass(frozen=True)
class Predictors:
    """f(x) = [each regressor's prediction] @ matrix + shift."""

    regressors: tuple[Any, ...]
    matrix: Array
    shift: Array
    coefficients: None = None

    @property
    def dof(self) -> Array:
        return np.full(len(self.shift), np.nan)

    def __call__(self, design: Array) -> Array:
        columns = [np.ravel(regressor.predict(design)) for regressor in self.regressors]
        values = np.column_stack([np.empty((len(design), 0)), *columns])
        if not np.isfinite(values).all():
            raise ValueError("The regressor in covariate_model predicted NaN or infinite values.")
        return values @ self.matrix + self.shift

    def on_rows(self, rows: Rows) -> Array:
        return self(rows.basis)

    def affine(self, matrix: Array, shift: Array) -> "Predictors":
        return replace(self, matrix=self.matrix @ matrix, shift=self.shift @ matrix + shift)

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return Unarchived(self.dof).state()


@dataclass(frozen=True)
class Unarchived:
    """What a reloaded result has in place of the regressors."""

    dof: Array
    coefficients: None = None

    def __call__(self, *arguments: object, **named: object) -> NoReturn:
        raise ValueError(
            "This needs the fit's scikit-learn regressor, which an archive does not hold. Its "
            "fitted values are in factor_means; for new covariates, fit the model again."
        )

    on_rows = __call__

    def affine(self, matrix: Array, shift: Array) -> "Unarchived":
        return self

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {"kind": "regressor"}, {"dof": self.dof}
