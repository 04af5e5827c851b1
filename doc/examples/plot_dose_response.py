"""
A dose-response curve with its band
===================================

How does weight change with the number of cigarettes that a smoker cuts or adds each
day? The data are 1,162 adults of the NHANES I Epidemiologic Follow-up Study who smoked
at most 25 a day in 1971 (Hernán and Robins, *Causal Inference: What If*, chapter 12).

Each point of the curve is the mean outcome if everyone's dose were drawn from a narrow
bell around that point. Its score is the outcome model's mean over the bell, corrected
by the weighted residuals of the people whose dose lies there (Colangelo and Lee 2020).
A narrower bell blurs the curve less, and has a wider band.
"""

import matplotlib.pyplot as plt
import numpy as np
from causaldata import nhefs_complete
from scipy.stats import norm
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from sklearn_crossfit import CrossFitEstimator, FunctionNuisance, LinearScore, Nuisance

data = nhefs_complete.load_pandas().data.query("smokeintensity <= 25")
columns = ["sex", "race", "age", "school", "smokeintensity", "smokeyrs", "wt71"]
X = data[columns].to_numpy(float)
gain, dose = data["wt82_71"].to_numpy(float), data["smkintensity82_71"].to_numpy(float)

# %%
# The outcome model predicts at each person's own dose, and then at some quantiles of
# each bell. The dose's density given ``X`` is taken to be normal.
POINTS, WIDTH = np.arange(-12, 13, 3), 4
BELLS = POINTS[:, None] + WIDTH * norm.ppf(np.arange(0.5, 15) / 15)


def fit_outcome(X, y, dose):
    splines = SplineTransformer(n_knots=3, degree=2, extrapolation="linear")
    return make_pipeline(splines, LinearRegression()).fit(np.c_[X, dose], y)


def predict_outcome(model, X, dose):
    def at(value):
        return model.predict(np.c_[X, np.broadcast_to(value, len(X))])

    return np.column_stack([at(dose), *(np.mean([*map(at, b)], axis=0) for b in BELLS)])


def curve(y, dose, mu, m, variance):
    density = norm.pdf(dose, m, np.sqrt(variance))
    weights = norm.pdf(dose[:, None], POINTS, WIDTH) / density[:, None]
    return LinearScore(-1, mu[:, 1:] + weights * (y - mu[:, 0])[:, None], list(POINTS))


graph = {
    "mu": FunctionNuisance(fit_outcome, predict_outcome),
    "m": Nuisance(LinearRegression(), response="dose"),
    "variance": FunctionNuisance(
        lambda dose, m: np.mean((dose - m) ** 2),
        lambda model, X: np.full(len(X), model),
    ),
}
model = CrossFitEstimator(curve, graph, random_state=0).fit(X, gain, dose=dose)

# %%
# With ``joint=True`` the band holds at all points at once.
band = model.summary(joint=True)
plt.plot(POINTS, band["estimate"], marker="o")
plt.fill_between(POINTS, band["ci_low"], band["ci_high"], alpha=0.2)
plt.xlabel("Change in cigarettes a day")
plt.ylabel("Mean gain in weight (kg)")

# %%
# The curve is nearly straight, so its slope should be that of a linear regression.
slope = model.result_.derive(lambda points: np.polyfit(POINTS, points, 1)[0])
textbook = LinearRegression().fit(np.c_[dose, X], gain).coef_[0]
print(slope, f"\nLeast squares: {textbook:.3f}")
assert abs(slope.estimate.item() - textbook) < 2 * slope.stderr.item()
