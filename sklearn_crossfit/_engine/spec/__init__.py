"""What the user declares, checked and put in a standard form."""
