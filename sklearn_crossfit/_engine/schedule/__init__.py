"""From a graph to a list of fits, and from rows to folds. Nothing is fitted here."""
