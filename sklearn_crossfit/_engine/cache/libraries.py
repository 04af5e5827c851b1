"""Which modules are libraries, whose release says all that their code does."""

import base64
import hashlib
import os
import re
import sys
from functools import cache
from importlib import machinery, metadata
from pathlib import Path

_HOME = Path(__file__).parents[2]
# Identified by version number: reading all their files would take too long.
CORE = ("numpy", "scipy", "pandas", "sklearn", "joblib")

# By package: the specs of its loaded modules, and its release when they were loaded.
_checked: dict[str, tuple[list[object], str | None]] = {}


def release(module: str | None) -> str | None:
    """Identify a library's release. For the user's own code, return None."""
    package = str(module).partition(".")[0]
    if module not in sys.modules or package == "__main__":
        return None
    file = getattr(sys.modules[module], "__file__", None) or ""
    if package in sys.stdlib_module_names and (not file or _is_standard(file)):
        return "Python {}.{}".format(*sys.version_info)
    if package in CORE:
        return str(sys.modules[package].__version__)
    if package == _HOME.name:
        return _own_release()
    specs = loaded_specs(package)
    if [*map(id, specs)] != [*map(id, _checked.get(package, [()])[0])]:
        _checked[package] = specs, _installed_release(package, file)
    found = _checked[package][1]
    if found is None and file.endswith(tuple(machinery.EXTENSION_SUFFIXES)):
        return _checksum(Path(file))
    return found


@cache
def loaded_specs(package: str) -> list[object]:
    """Return the specs of a package's modules; a reload from new files makes new ones.

    The search is slow, so it is remembered until the next fingerprint clears it.
    """
    return [
        getattr(loaded, "__spec__", None)
        for name, loaded in sys.modules.copy().items()
        if name.startswith(package)
    ]


@cache
def _is_standard(file: str) -> bool:
    """Tell a module of the standard library from a user's module of the same name."""
    # Homebrew reaches the folder through links; Windows keeps compiled modules apart.
    folder, path = Path(os.__file__).resolve().parent, Path(file).resolve()
    return path.is_relative_to(folder) or path.parent == folder.parent / "DLLs"


@cache
def _own_release() -> str:
    return "".join(map(_checksum, sorted(_HOME.rglob("*.py"))))


def _installed_release(package: str, file: str) -> str | None:
    """Hash a package with its requirements; None if any is local or was edited."""
    if file and not {"site-packages", "dist-packages"} & set(Path(file).parts):
        return None
    names = sorted(set(metadata.packages_distributions().get(package, ())))
    checksums = []
    for name in names:  # which grows by what each one requires
        found = next(iter(metadata.distributions(name=name)), None)
        if found is None or name in ("numpy", "scipy", "pandas", "scikit-learn"):
            continue
        from_conda = "conda" in (found.read_text("INSTALLER") or "")
        is_local = found.read_text("direct_url.json") and not from_conda
        if is_local or not found.files:
            return None
        for entry in found.files:
            if entry.hash and entry.suffix in (".py", ".so", ".pyd", ".dll", ".dylib"):
                is_source = entry.suffix == ".py" and entry.parts[0] != ".."
                if is_source and _checksum(Path(entry.locate())) != entry.hash.value:
                    return None
                checksums.append(entry.hash.value)
        for requirement in found.requires or ():
            required = re.split(r"[^\w.-]", requirement)[0].lower()
            if "extra" not in requirement and required not in names:
                names.append(required)
    return hashlib.sha256(str(checksums).encode()).hexdigest() if checksums else None


def _checksum(file: Path) -> str:
    """Hash a file as an installer records it."""
    digest = hashlib.sha256(file.read_bytes() if file.exists() else b"").digest()
    return base64.urlsafe_b64encode(digest).decode().rstrip("=")
