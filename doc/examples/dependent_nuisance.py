"""An outcome model that takes the propensity as an input.

Under independence the propensity is fitted twice in each panel: once for the outcome
model, and once for the target.
"""

import pension

X, y, treatment = pension.load(pension.command_line(__doc__).parse_args().path)

model = pension.partially_linear(
    g=pension.outcome_forest(inputs=["m"]),
    m=pension.propensity_forest(),
    fold_allocation="independence",
    random_state=0,
)
print(model.plan())
print(f"\nestimate: {model.fit(X, y, treatment=treatment).estimate_:,.0f}")
