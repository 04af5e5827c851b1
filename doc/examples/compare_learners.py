"""A forest against an L1-penalised logistic propensity, sharing the outcome fits."""

import pension
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_crossfit import Nuisance, crossfit_multi

X, y, treatment = pension.load(pension.command_line(__doc__).parse_args().path)

lasso = make_pipeline(StandardScaler(), LogisticRegression(l1_ratio=1, solver="saga"))
propensities = {
    "forest": pension.propensity_forest(),
    "lasso": Nuisance(lasso, response="treatment", train_folds=1),
}
methods = {
    name: pension.partially_linear(pension.outcome_forest(), m)
    for name, m in propensities.items()
}
result = crossfit_multi(methods, X, y, treatment=treatment, random_state=0)
print(result.summary()["estimate"].round().to_string())
apart = sum(model.plan_.n_fits * model.n_repeats_done_ for model in result.values())
print(f"\n{result.n_fits} fits, against {apart} for the two methods apart")
