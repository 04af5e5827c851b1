from sklearn.linear_model import LogisticRegression


def unpenalised_logistic():
    # scikit-learn 1.10 replaces C by its inverse, alpha.
    has_alpha = "alpha" in LogisticRegression().get_params()
    penalty = {"alpha": 1e-10} if has_alpha else {"C": 1e10}
    return LogisticRegression(solver="newton-cholesky", tol=1e-12, **penalty)
