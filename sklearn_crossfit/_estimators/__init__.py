"""What scikit-learn sees: parameters, methods and fitted attributes."""
