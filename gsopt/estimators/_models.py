"""The linear models: what is predicted, crossed with how the sparsity is set."""

from typing import Any, Self

from gsopt.estimators._families import Classification, Regression
from gsopt.estimators._linear import parameters
from gsopt.estimators._survival import Survival
from gsopt.estimators._tuning import Tuned


@parameters
class GroupSparseRegressor(Regression):
    """The least mean loss on at most `s` groups, or the least mean loss plus a `penalty`.

    Several outputs share their groups. `transform` keeps the selected groups' columns. In a
    DataFrame, each categorical or text column enters as a dummy per level, all in one group.

    Args:
        groups: As for `gsopt.best_subset`, or a dict from each group's name to its columns' names
            or indices. Columns that are left out of a dict or of lists stand alone, as all do by
            default. `gsopt.Overlapping` takes such a dict too.
            It may also be a transformer, such as a one-hot encoder. A copy is then fitted
            to X, and the outputs that come from one column form a group.
        s: A number of groups, or a rule from `gsopt.criteria`.
        penalty: One from `gsopt.penalties`. With neither this nor `s`, `GroupLasso(0.01)`.
        always: The names of groups that are neither counted nor penalised.
        group_weights: "sqrt" multiplies each group's penalty by the root of its size.
        standardize: Whether the penalty sees columns of unit variance. `coef_` is in X's units.
        fit_intercept: Whether to fit an intercept, which is neither counted nor penalised.
        loss: "squared_error", which is halved; "huber", with `delta`; or, with a log link,
            "poisson", "gamma", or "tweedie" with `power`.
        method, tol, max_steps: As for `gsopt.best_subset` and `gsopt.penalized`.

    Attributes:
        coef_: The coefficients, laid out as in scikit-learn's linear models.
        intercept_: The fitted intercept, or 0.
        n_iter_: The steps that the solve took.
        coef_names_: The name of each column, dummy or transformer's output that has a coefficient.
        group_names_: Each group's name.
        group_support_: For each group, whether it is used.
        selected_groups_: The names of the groups that are used.
        transformer_: That fitted copy, if there is one.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """`offset` is added to the linear predictor. For counts it is the log of the exposure."""
        return self._fit(X, y, sample_weight, {}, offset=offset)


@parameters
class GroupSparseClassifier(Classification):
    """`GroupSparseRegressor` for the mean logistic loss, or the multinomial for more classes.

    Args:
        class_weight: "balanced", or a dict from class to weight. It multiplies `sample_weight`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """y holds a label for each row. `classes_` then lists the labels, sorted."""
        return self._fit(X, y, sample_weight, {})


@parameters
class GroupSparseCox(Survival):
    """`GroupSparseRegressor` for minus Cox's log partial likelihood, over the number of rows.

    Args:
        ties: "breslow", under which weights are repeated rows as scikit-learn expects; or "efron".
    """

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, strata: Any = None
    ) -> Self:
        """y is scikit-survival's array of records, or two columns: the time, and 1 for an event."""
        return self._fit(X, y, sample_weight, {}, offset=offset, strata=strata)


@parameters
class GroupSparseRegressorCV(Regression, Tuned):
    """`GroupSparseRegressor` at the s or lam of least mean test loss.

    Args:
        s: The counts to try. Left out, it tunes the lam of `penalty`, by default the group lasso.
        lams, num, min_ratio: As for `gsopt.path`. Without `lams`, the grid goes on by `num`
            values at a time, at most 4 times, while its last is best.
        cv: A number of folds, a splitter or a list of splits.
        scoring: A scikit-learn scorer or its name. Minus its score then stands for the test loss.
        rule: "min", or "1se" for the sparsest model within a standard error of the least.
        progress: Whether to show a progress bar.

    Attributes:
        s_: The chosen count, if `s` was given.
        lam_: Otherwise, the chosen lam.
        lams_: The grid that lam was chosen from.
        path_: The whole table's fits along that grid, as a `gsopt.Solution`.
        cv_losses_: The test losses, with a row per s or lam and a column per fold.
        cv_converged_: Whether each of those fits converged.
    """

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, **params: Any
    ) -> Self:
        """`params`, such as the `groups` of rows that `GroupKFold` needs, go to the splitter."""
        return self._fit(X, y, sample_weight, params, offset=offset)


@parameters
class GroupSparseClassifierCV(Classification, Tuned):
    """`GroupSparseClassifier`, tuned like `GroupSparseRegressorCV` on stratified folds."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """y holds a label for each row, and `params` go to the splitter."""
        return self._fit(X, y, sample_weight, params)


@parameters
class GroupSparseCoxCV(Survival, Tuned):
    """`GroupSparseCox`, tuned like `GroupSparseRegressorCV` on folds that share out the events.

    `scoring` may also be "concordance".
    """

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        strata: Any = None,
        **params: Any,
    ) -> Self:
        """y is as for `GroupSparseCox`, and `params` go to the splitter."""
        return self._fit(X, y, sample_weight, params, offset=offset, strata=strata)

    def _scorer(self) -> Any:
        return Survival.score if self.scoring == "concordance" else super()._scorer()
