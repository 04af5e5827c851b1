"""The partially linear model, with a forest for each nuisance."""

import pension

X, y, treatment = pension.load(pension.command_line(__doc__).parse_args().path)

model = pension.partially_linear(
    g=pension.outcome_forest(), m=pension.propensity_forest(), random_state=0
)
print(model.plan())
model.fit(X, y, treatment=treatment)
print(f"\nestimate: {model.estimate_:,.0f}")
print("repetitions:", model.repeat_estimates_.round())
