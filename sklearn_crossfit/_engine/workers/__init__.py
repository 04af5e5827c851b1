"""Running a function on other threads, processes and machines."""
