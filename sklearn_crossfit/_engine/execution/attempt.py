"""One attempt at a repetition, for all jobs that share its folds."""

from typing import Any

from ..._messages import counted, listing
from ..training.binding import BoundRecipe
from .jobs import AttemptResults, Failure, Job, failure_of
from .partition import Partition
from .program import Program, Task
from .tasks import Request, TaskInput, TaskResult


class Attempt:
    def __init__(
        self, program: Program, recipes: list[BoundRecipe], number: int, jobs: list[Job]
    ) -> None:
        self.program, self.recipes = program, recipes
        self.number, self.jobs = number, jobs
        source, scheme = jobs[0].fold_source, jobs[0].plan._layout.scheme
        blocks = source.blocks(number, scheme.n_blocks)
        self.partition = Partition(scheme, source.split(number).labels, blocks)
        self.alive = frozenset(jobs)  # replaced, not changed: joblib's thread reads it
        self.failures: dict[Job, tuple[Failure, Exception]] = {}
        self._predictions: dict[tuple[int, int], Any] = {}
        self._models: dict[Task, Any] = {}
        self._classes: dict[int, list[Any]] = {}
        self._asked: dict[Task, list[tuple[int, int]]] = {}

    def input_for(self, task: Task) -> TaskInput | None:
        """Return a task with its inputs, or None if no job needs it any more."""
        alive = self.alive
        owners = [job for job in task.owners if job in alive]
        if not owners:
            return None
        known = self._predictions
        asked = [
            key for key, jobs in task.requests.items() if not alive.isdisjoint(jobs)
        ]
        self._asked[task] = asked
        requests = []
        for number, fold in asked:
            source = self.program.sources[number]
            inputs = {name: known[feed, fold] for name, feed in source.inputs.items()}
            requests.append(Request(source.bound, fold, inputs))
        return TaskInput(
            task.bound,
            self.number,
            self.partition,
            task.folds,
            {
                name: [known[key] for key in zip(sources, task.folds, strict=True)]
                for name, sources in task.inputs.items()
            },
            requests,
            not alive.isdisjoint(task.keepers),
            list({job.cache_folder for job in owners if job.cache_folder}),
        )

    def record(self, task: Task, outcome: TaskResult) -> None:
        asked = self._asked.pop(task)
        for job, name in task.owners.items():
            if job in self.alive:
                job.add_costs(name, outcome)
        error = outcome.error or self._check_classes(task, outcome.classes)
        if error is not None:
            self._fail(task, set(task.owners), error, "fitting")
            return
        self._models[task] = (
            outcome.model if task.folds else self.recipes[task.bound].learner
        )
        for key, values in zip(asked, outcome.predictions, strict=True):
            if isinstance(values, Exception):
                self._fail(
                    task, task.requests[key], values, f"predicting fold {key[1]} with"
                )
            else:
                self._predictions[key] = values

    def _check_classes(self, task: Task, classes: list[Any] | None) -> Exception | None:
        """A computed response has no known classes, but its windows must agree."""
        if classes is None:
            return None
        absent = set(classes) ^ set(self._classes.setdefault(task.bound, classes))
        if not absent:
            return None
        return ValueError(
            f"Class {listing(sorted(absent))} of the response is missing from some "
            "training windows. Merge or drop rare classes, or widen the window."
        )

    def _fail(self, task: Task, jobs: set[Job], error: Exception, doing: str) -> None:
        n_rows = len(self.partition.window_rows(task.folds))
        for job in jobs & self.alive:
            name = task.owners[job]
            error.add_note(
                f"Raised while {doing} {job.describe(name)} in repetition "
                f"{self.number}; "
                f"training folds {list(task.folds)}, {counted(n_rows, 'row')}."
            )
            self.fail(job, error, name, task.folds, n_rows)

    def fail(
        self,
        job: Job,
        error: Exception,
        nuisance: str | None = None,
        folds: tuple[int, ...] | None = None,
        n_rows: int | None = None,
    ) -> None:
        failure = failure_of(error, self.number, nuisance, folds, n_rows)
        self.failures[job] = failure, error
        self.alive -= {job}

    def repetition(self, job: Job) -> AttemptResults:
        program = self.program
        sources = program.source_of[job]
        return AttemptResults(
            self.partition,
            {(p, f): self._predictions[sources[p], f] for p, f in program.wanted[job]},
            {
                fit: self._models[program.tasks[task]]
                for fit, task in program.task_of[job].items()
                if job in program.tasks[task].keepers
            },
        )
