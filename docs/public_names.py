"""Tells the builder of the API page which names a package loads on first use. It would take them for private ones."""

from importlib import import_module

import griffe


class PublicNames(griffe.Extension):
    """Takes the `__all__` that a package with a stub has when it runs."""

    def on_package(self, *, pkg, **_):
        for package in (pkg, *pkg.modules.values()):
            if package.is_init_module and package.filepath.with_suffix(".pyi").exists():
                package.exports = list(import_module(package.path).__all__)
