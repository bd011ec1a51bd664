"""Optional dependencies, imported when they are used."""

import importlib
from types import ModuleType

_INSTALL = {
    "matplotlib": "'fastest-estimation[plot]'",
    "distributed": "'fastest-estimation[dask]'",
    "pandas": "pandas",
}


def require(module: str, purpose: str) -> ModuleType:
    """The module, or an error that says what to install."""
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {package}: pip install {_INSTALL[package]}", name=package) from error
