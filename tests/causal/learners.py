from sklearn.linear_model import LogisticRegression


def logistic(C, **options):
    # scikit-learn 1.10 replaces C by its inverse, alpha.
    has_alpha = "alpha" in LogisticRegression().get_params()
    return LogisticRegression(
        **({"alpha": 1 / C} if has_alpha else {"C": C}), **options
    )


def unpenalised_logistic():
    return logistic(C=1e10, solver="newton-cholesky", tol=1e-12)
