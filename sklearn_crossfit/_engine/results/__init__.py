"""From predictions to estimates, standard errors and scores."""
