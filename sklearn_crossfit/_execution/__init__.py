"""Running plans: tasks, rows and workers."""
