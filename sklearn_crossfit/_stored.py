"""The version of what fitted estimators and plans put in a pickle.

A pickle refers to classes by module and name, so public classes and the default
learners must stay importable from where they are. All other fitted state is made of
built-in, NumPy and pandas types. To change its shape, raise FORMAT and migrate in
`__setstate__`; tests/stored opens a sample of every format.
"""

FORMAT = 1


def check_format(version: int) -> None:
    if version > FORMAT:
        raise ValueError(
            f"This object was saved in format {version} by a newer sklearn_crossfit; "
            f"this release reads up to format {FORMAT}. Upgrade sklearn_crossfit."
        )
