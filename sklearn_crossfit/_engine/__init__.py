"""From a graph of nuisances to a plan, its tasks and their results."""
