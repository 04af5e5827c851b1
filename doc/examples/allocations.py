"""The partially linear model under the three allocations, on the same folds.

Disjoint and independence agree here, because no nuisance is used twice.
"""

import pandas as pd
import pension

from sklearn_crossfit import crossfit_multi

parser = pension.command_line(__doc__)
parser.add_argument("--seeds", type=int, default=1, help="run seeds 0 to SEEDS - 1")
arguments = parser.parse_args()
if arguments.seeds < 1:
    parser.error("--seeds must be at least 1")
X, y, treatment = pension.load(arguments.path)

methods = {
    allocation: pension.partially_linear(
        pension.outcome_forest(),
        pension.propensity_forest(),
        fold_allocation=allocation,
    )
    for allocation in ("overlap", "disjoint", "independence")
}
results = (
    crossfit_multi(methods, X, y, treatment=treatment, random_state=seed)
    for seed in range(arguments.seeds)
)
estimates = pd.DataFrame([result.summary()["estimate"] for result in results])
statistics = ["mean", "std"] if arguments.seeds > 1 else ["mean"]
print(estimates.agg(statistics).T.round())
