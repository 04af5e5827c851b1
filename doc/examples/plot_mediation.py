"""
Mediation
=========

People who quit smoking gain weight. How much of quitting's effect on blood pressure
goes through that gain? The data are adults of the NHANES I Epidemiologic Follow-up
Study (Hernán and Robins, *Causal Inference: What If*).

The split needs the mean outcome under quitting, with the weight gain that each person
would have had without it. Its score (Farbmacher, Huber, Lafférs, Langen and Spindler
2022) has a model that learns another model's predictions, and the engine cross-fits
that inner step too. It assumes that ``X`` holds all common causes of the treatment,
the mediator and the outcome, and that quitting changes none of them.
"""

import numpy as np
from causaldata import nhefs_complete
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_crossfit import CrossFitEstimator, LinearScore, Nuisance

data = nhefs_complete.load_pandas().data.dropna(subset="sbp")
columns = ["sex", "race", "age", "school", "smokeintensity", "smokeyrs", "wt71"]
X = data[columns].to_numpy(float)
pressure, quit_, gain = (data[n].to_numpy(float) for n in ("sbp", "qsmk", "wt82_71"))

# %%
linear = LinearRegression()
logit = make_pipeline(StandardScaler(), LogisticRegression())
graph = {
    "p": Nuisance(logit, response="treatment"),
    "q": Nuisance(logit, response="treatment", inputs=["mediator"]),
    "mu": Nuisance(linear, by="treatment"),
    "treated": Nuisance(linear, rows="treatment", inputs=["mediator"]),
    "crossed": Nuisance(
        linear, response="treated", rows=lambda treatment: 1 - treatment
    ),
}


def effects(y, treatment, p, q, mu, treated, crossed):
    d = treatment
    y0 = mu[:, 0] + (1 - d) / (1 - p) * (y - mu[:, 0])
    y1 = mu[:, 1] + d / p * (y - mu[:, 1])
    mixed = crossed + (1 - d) / (1 - p) * (treated - crossed)
    mixed += d * (1 - q) / (q * (1 - p)) * (y - treated)
    terms = np.c_[y1 - y0, mixed - y0, y1 - mixed]
    return LinearScore(-1, terms, ["total", "direct", "through weight"])


model = CrossFitEstimator(effects, graph, random_state=0)
model.fit(X, pressure, treatment=quit_, mediator=gain)
print(model.result_)
model.result_.plot()

# %%
# The textbook estimate of the indirect effect is the product of two coefficients:
# that of quitting on the gain, and that of the gain among those who quit.
on_gain = LinearRegression().fit(np.c_[quit_, X], gain).coef_[0]
of_gain = LinearRegression().fit(np.c_[gain, X], pressure, quit_).coef_[0]
print(f"Product of coefficients: {on_gain * of_gain:.2f}")
low, high = model.confint().loc["through weight"]
assert low < on_gain * of_gain < high
