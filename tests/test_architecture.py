import ast
from pathlib import Path

import pytest

import sklearn_crossfit

PACKAGE = Path(sklearn_crossfit.__file__).parent
SOURCES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
STAGES = [
    *["_version", "_stored", "_messages", "_compat"],
    *["_data", "_display", "_inference", "_engine", "_estimators"],
    *["_defaults", "_causal", "_studies"],
]


def imports(path):
    """Yield the full dotted name of everything that a file imports."""
    home = path.relative_to(PACKAGE.parent).parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = list(home[: -node.level]) if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


@pytest.mark.parametrize("stage", STAGES[3:])
def test_imports_point_only_to_earlier_stages(stage):
    own = [
        p for p in SOURCES if p.relative_to(PACKAGE).parts[0] in (stage, f"{stage}.py")
    ]
    reached = {n[1] for path in own for n in imports(path) if n[0] == PACKAGE.name}
    assert own
    assert reached <= set(STAGES[: STAGES.index(stage) + 1])


def test_every_part_of_the_package_is_a_stage():
    parts = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in SOURCES}
    assert parts == set(STAGES)


def test_an_estimator_has_at_most_four_ancestors_of_ours():
    classes = [c for c in vars(sklearn_crossfit).values() if isinstance(c, type)]
    counts = {
        cls.__name__: sum(
            b.__module__.startswith(PACKAGE.name) for b in cls.__mro__[1:]
        )
        for cls in classes
    }
    assert counts["DRLearner"] > 0
    assert max(counts.values()) <= 4, counts


def test_private_scikit_learn_is_imported_in_one_module():
    users = {
        path.name
        for path in SOURCES
        for name in imports(path)
        if name[0] == "sklearn" and any(part.startswith("_") for part in name)
    }
    assert users == {"_compat.py"}


def test_nothing_is_public_by_accident():
    public = {name for name in vars(sklearn_crossfit) if not name.startswith("_")}
    assert public == set(sklearn_crossfit.__all__)
