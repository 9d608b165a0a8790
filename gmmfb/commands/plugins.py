"""Load the Python files that hold a user's schemes, estimators and methods."""

import contextlib
import importlib
import runpy
import sys
from pathlib import Path
from typing import Any

from common.errors import GmmFeedbackError, InvalidInputError
from gmmfb.fitting.disk_cache import OUR_PACKAGES
from gmmfb.parts.checked import where_in_users_code
from gmmfb.schemes.catalogue import METHODS
from gmmfb.terminal.estimators import ESTIMATORS


def _variables(path: Path) -> dict[str, Any]:
    """Run a file so that it finds its neighbours, also as a module of a package."""
    package: list[str] = []
    root = path.parent
    while (root / "__init__.py").exists() and root.name.isidentifier():
        package.insert(0, root.name)
        root = root.parent
    sys.path[:0] = dict.fromkeys(map(str, (root, path.parent)))
    before = set(sys.modules)
    if package:
        variables = vars(importlib.import_module(".".join([*package, path.stem])))
    else:
        variables = runpy.run_path(str(path))

    # A cluster's workers do not have those neighbours, so their code must travel with the tasks.
    with contextlib.suppress(ImportError):
        import cloudpickle

        for module in [sys.modules[name] for name in sys.modules.keys() - before]:
            file = getattr(module, "__dict__", {}).get("__file__") or ""
            is_neighbour = file.startswith(str(root)) and "site-packages" not in file
            if is_neighbour and module.__name__.partition(".")[0] not in OUR_PACKAGES:
                cloudpickle.register_pickle_by_value(module)
    return variables


def load_plugins(paths: list[Path] | None) -> None:
    """Register all that some files define."""
    for path in paths or ():
        if not path.is_file():
            raise InvalidInputError(f"there is no file {path}; give --plugin a Python file")
        try:
            variables = list(_variables(path.absolute()).values())
        except GmmFeedbackError:
            raise
        except Exception as error:
            raise InvalidInputError(
                f"the plug-in {path.name} failed{where_in_users_code(error)}"
            ) from error
        METHODS.add_from_plugin(variables)
        ESTIMATORS.add_from_plugin(variables)
