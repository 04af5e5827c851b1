"""The progress bar."""

import warnings
from typing import Any


class Progress:
    """One bar for a whole run; silent unless `verbose`."""

    def __init__(self, verbose: int, title: str, unit: str) -> None:
        self._bar: Any = None
        self._failures = 0
        if verbose:
            with warnings.catch_warnings():
                # Without ipywidgets a notebook gets the text bar, which is fine.
                warnings.filterwarnings("ignore", "IProgress not found")
                from tqdm.auto import tqdm
            self._bar = tqdm(desc=title, unit=unit, postfix={"failures": 0})

    def expect(self, n_more: int) -> None:
        """Set how many steps are still to come."""
        if self._bar is not None:
            self._bar.total = self._bar.n + n_more
            self._bar.refresh()

    def advance(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def count_failures(self, n_new: int) -> None:
        self._failures += n_new
        if self._bar is not None and n_new:
            self._bar.set_postfix(failures=self._failures, refresh=False)

    @property
    def is_shown(self) -> bool:
        return self._bar is not None

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
