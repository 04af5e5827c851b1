"""A cross-fitted propensity, for the training rows and for new ones."""

import pension
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split

from sklearn_crossfit import CrossFitEstimator

X, _, treatment = pension.load(pension.command_line(__doc__).parse_args().path)
X, X_new, treatment, treatment_new = train_test_split(X, treatment, random_state=0)

model = CrossFitEstimator(
    nuisances={"m": pension.propensity_forest()},
    mode="predict",
    n_folds=5,
    n_repeats=2,
    random_state=0,
)
out_of_fold = model.fit_predict(X, treatment=treatment)
predicted = model.predict(X_new)
print(f"AUC out of fold: {roc_auc_score(treatment, out_of_fold):.3f}")
print(f"AUC on new rows: {roc_auc_score(treatment_new, predicted):.3f}")
