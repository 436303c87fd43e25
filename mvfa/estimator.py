"""SIFA as a scikit-learn transformer."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.analyses.fit import fit
from mvfa.fitting.options import Options
from mvfa.labels.design import add_coordinates
from mvfa.labels.foreign_tables import as_pandas
from mvfa.labels.formula import is_formula, parse
from mvfa.labels.rows import unmasked


class SIFA(TransformerMixin, BaseEstimator):
    """Supervised integrated factor analysis of one table that holds views and covariates.

    Since the covariates are columns of ``X``, pipelines and cross-validation split them along
    with the views. ``y`` is ignored, and so is free to be the target of a later step.

    Parameters
    ----------
    views
        The columns of each view, by its name: a list of names or positions, a slice, or a
        callable such as `sklearn.compose.make_column_selector`. By default all columns but the
        covariates form one view. NaN marks a missing value.
    covariates
        The columns that are covariates, given in the same way. In a DataFrame they may be
        categorical. Or a formula in the names of columns, such as ``"~ s(age) + (1 | subject)"``.
    estimation, likelihood, max_rank, robust
        As for ``ds.sifa.fit``.
    size_factors
        For views of counts, the column that holds each one's size factors.
    groups
        The column whose samples belong together. It may be a covariate too.
    ranks, conditions, covariate_model, scale, n_starts, tol, max_iter, random_state
        As for ``ds.sifa.fit``.

    Attributes
    ----------
    result_ : SIFAResult
        The fit, with its loadings, plots and archive.
    n_iter_ : int
        The E-steps of the kept start.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((50, 21))
    >>> model = SIFA(views={"a": slice(10), "b": slice(10, 20)}, covariates=[20], ranks=(1, 1, 0))
    >>> model.fit_transform(X).shape, model.get_feature_names_out().tolist()
    ((50, 2), ['joint_1', 'a_1'])
    """

    def __init__(
        self,
        *,
        views: Mapping[str, Any] | None = None,
        covariates: Any = None,
        ranks: Any = "auto",
        estimation: str = "auto",
        likelihood: Mapping[str, str] | None = None,
        size_factors: Mapping[str, Any] | None = None,
        groups: Any = None,
        max_rank: int | None = None,
        conditions: str = "general",
        covariate_model: Any = "linear",
        scale: str | None = None,
        n_starts: int = 4,
        tol: float = 1e-6,
        max_iter: int = 2000,
        random_state: int | None = 0,
        robust: bool = True,
    ) -> None:
        self.views = views
        self.covariates = covariates
        self.ranks = ranks
        self.estimation = estimation
        self.likelihood = likelihood
        self.size_factors = size_factors
        self.groups = groups
        self.max_rank = max_rank
        self.conditions = conditions
        self.covariate_model = covariate_model
        self.scale = scale
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.robust = robust

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: object = None) -> Self:
        """Fit to ``X``, of shape ``(sample, column)``."""
        table = self._table(X, fitting=True)
        formula = is_formula(self.covariates, table.columns)
        wanted = _formula_columns(table, self.covariates) if formula else self.covariates
        covariates = _positions(table, wanted, "covariates")
        sizes = {
            name: int(_positions(table, [column], f"the size factors of {name!r}")[0])
            for name, column in (self.size_factors or {}).items()
        }
        groups = _positions(table, None if self.groups is None else [self.groups], "groups")
        if self.views is None:
            others = [*covariates, *sizes.values(), *groups]
            views = {"view": np.setdiff1d(np.arange(table.shape[1]), others)}
        elif isinstance(self.views, Mapping):
            views = {n: _positions(table, own, f"view {n!r}") for n, own in self.views.items()}
        else:
            raise TypeError("views must map each view's name to its columns.")
        used = pd.Index(np.concatenate([covariates, *views.values()]))
        if not used.is_unique:
            twice = listing(table.columns[used[used.duplicated()]])
            raise ValueError(f"The columns {twice} are used twice among views and covariates.")
        self._columns = views, covariates, sizes, table.columns
        named = {name: f"{name}_size_factor" for name in sizes}
        (ds, terms), label = self._split(table), None
        for column in groups:
            label = self.groups if isinstance(self.groups, str) else "group"
            ds.coords[label] = "sample", table.iloc[:, column].to_numpy()
        if formula:  # It finds its covariates in the Dataset.
            add_coordinates(ds, terms, "sample")
        given = {"views": None, "size_factors": named, "groups": label}
        options = Options.among(self.get_params(deep=False) | given)
        self.result_ = fit(
            ds, self.covariates if formula else terms, self.ranks, options, progress=False
        )
        self.n_iter_ = self.result_.n_iter
        return self

    def transform(self, X: Any) -> Array:
        """The posterior mean factors, ``(sample, factor)``."""
        check_is_fitted(self, "result_")
        return np.array(self.result_.transform(*self._split(self._table(X))))

    def score(self, X: Any, y: object = None) -> float:
        """The mean log-likelihood of a sample, as in scikit-learn's factor analysis."""
        check_is_fitted(self, "result_")
        table = self._table(X)
        return self.result_.score(*self._split(table)) / len(table)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The labels of the factors. ``input_features`` must be the fitted columns, if given."""
        check_is_fitted(self, "result_")
        if input_features is not None:
            # scikit-learn's own checks of an estimator look for these words.
            given = list(input_features)
            if given != list(getattr(self, "feature_names_in_", given)):
                raise ValueError("input_features is not equal to feature_names_in_.")
            if len(given) != self.n_features_in_:
                raise ValueError(
                    f"input_features should have length equal to {self.n_features_in_}."
                )
        return self.result_.factor_variance["factor"].values.astype(object)

    def _table(self, X: Any, fitting: bool = False) -> pd.DataFrame:
        if isinstance(X, xr.Dataset):
            raise TypeError("SIFA takes one table; for an xarray Dataset, call ds.sifa.fit.")
        X = unmasked(as_pandas(X))
        if not isinstance(X, pd.DataFrame):
            least = 2 if fitting else 1
            sizes = {"ensure_min_samples": least, "ensure_min_features": least}
            X = check_array(X, ensure_all_finite="allow-nan", **sizes)
        validate_data(self, X, reset=fitting, skip_check_array=True)
        table = pd.DataFrame(X)
        return table if table.index.is_unique else table.reset_index(drop=True)

    def _split(self, table: pd.DataFrame) -> tuple[xr.Dataset, pd.DataFrame | None]:
        views, covariates, sizes, names = self._columns
        table = table.set_axis(names, axis=1).set_axis(table.index.to_flat_index().rename(None))
        ds = xr.Dataset(coords={"sample": table.index})
        for name, column in sizes.items():
            ds.coords[f"{name}_size_factor"] = "sample", table.iloc[:, column].to_numpy()
        for name, own in views.items():
            columns = table.iloc[:, own]
            try:
                values = columns.to_numpy(dtype=float, na_value=np.nan)
            except (TypeError, ValueError):
                words = listing(columns.select_dtypes(exclude="number").columns)
                raise TypeError(
                    f"View {name!r} has the non-numeric columns {words}; list them in covariates=."
                ) from None
            ds[name] = ("sample", f"{name}_id"), values
            ds.coords[f"{name}_id"] = np.asarray(columns.columns)
        return ds, table.iloc[:, covariates] if len(covariates) else None


def _formula_columns(table: pd.DataFrame, text: str) -> list[int]:
    """The positions of the columns that a formula names. An array's are `0`, `1` and so on."""
    formula = parse(text)
    names = [str(name) for name in table.columns]
    formula.check_names(names)
    return [names.index(name) for name in formula.variables]


def _positions(table: pd.DataFrame, columns: Any, owner: str) -> Array:
    """Integers are positions, and strings are names."""
    everything = np.arange(table.shape[1])
    columns = columns(table) if callable(columns) else columns
    if isinstance(columns, slice):
        named = isinstance(columns.start, str) or isinstance(columns.stop, str)
        return everything[
            table.columns.slice_indexer(columns.start, columns.stop) if named else columns
        ]
    wanted = np.atleast_1d([] if columns is None else columns)
    if wanted.dtype == bool:
        return everything[wanted]
    if wanted.dtype.kind in "iu":
        found = np.where(
            (-len(everything) <= wanted) & (wanted < len(everything)), wanted % len(everything), -1
        )
    else:
        found = table.columns.get_indexer_for(pd.Index(wanted))
    if (found < 0).any():
        raise ValueError(
            f"X has no columns {listing(wanted[found < 0])} for {owner}; its columns are "
            f"{listing(table.columns)}."
        )
    return found
