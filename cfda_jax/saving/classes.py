"""The classes that a saved model may hold, and the names under which its file has them."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class SavedClass:
    """A class as today's code has it."""

    path: str
    """Its module within the package, and its name."""
    renamed_fields: Mapping[str, str] = field(default_factory=dict)
    """Maps a field's name in the file to today's, where these differ."""


# The keys and the fields' names are part of the file format, and never change. A class may move or be renamed.
SAVED_CLASSES = {
    "Backlog": SavedClass("backlog.model.Backlog"),
    "BSpline": SavedClass("basis.bspline.BSpline"),
    "BoundBSpline": SavedClass("basis.bspline.BoundBSpline"),
    "BoundFourier": SavedClass("basis.fourier.BoundFourier"),
    "Fourier": SavedClass("basis.fourier.Fourier"),
    "BoundFunction": SavedClass("basis.function.BoundFunction"),
    "FunctionBasis": SavedClass("basis.function.FunctionBasis"),
    "BoundPolynomial": SavedClass("basis.polynomial.BoundPolynomial"),
    "Polynomial": SavedClass("basis.polynomial.Polynomial"),
    "BoundStep": SavedClass("basis.step.BoundStep"),
    "Step": SavedClass("basis.step.Step"),
    "Typology": SavedClass("clustering.typology.Typology"),
    "Ward": SavedClass("clustering.ward.Ward"),
    "OptimalEncoding": SavedClass("components.encoding.OptimalEncoding"),
    "CategoricalMFPCA": SavedClass("components.mfpca.CategoricalMFPCA"),
    "JointTerms": SavedClass("covariates.jump_formulas.JointTerms"),
    "Terms": SavedClass("covariates.terms.Terms"),
    "FCPTPA": SavedClass("curves.fcptpa.FCPTPA"),
    "FCUBT": SavedClass("curves.fcubt.FCUBT"),
    "Split": SavedClass("curves.tree.Split"),
    "MFPCA": SavedClass("curves.mfpca.MFPCA"),
    "UFPCA": SavedClass("curves.ufpca.UFPCA"),
    "Censoring": SavedClass("data.metadata.Censoring"),
    "TimeScale": SavedClass("data.metadata.TimeScale"),
    "WorkingHours": SavedClass("data.metadata.WorkingHours"),
    "Compute": SavedClass("engine.compute.Compute"),
    "Occupancy": SavedClass("follow_up.occupancy.Occupancy"),
    "Grid": SavedClass("follow_up.grid.Grid"),
    "ProductLimit": SavedClass("follow_up.product_limit.ProductLimit"),
    "StepChain": SavedClass("follow_up.product_limit.StepChain"),
    "Stratified": SavedClass("follow_up.product_limit.Stratified"),
    "Processes": SavedClass("follow_up.processes.Processes"),
    "Strata": SavedClass("follow_up.strata.Strata"),
    "Tree": SavedClass("follow_up.strata.Tree"),
    "MixtureParameters": SavedClass("kernels.markov.mixture.MixtureParameters"),
    "Pieces": SavedClass("kernels.markov.pieces.Pieces"),
    "FirstStates": SavedClass("kernels.markov.rates.FirstStates"),
    "Misreadings": SavedClass("kernels.markov.rates.Misreadings", {"trues": "true_states", "seens": "seen_states"}),
    "Uncertainty": SavedClass("markov.uncertainty.Uncertainty", {"flat": "flat_directions"}),
    "Jumps": SavedClass("markov.chain.jumps.Jumps", {"dated": "is_exact"}),
    "Misclassification": SavedClass("markov.chain.misreading.Misclassification"),
    "MarkovChain": SavedClass("markov.chain.model.MarkovChain"),
    "Typical": SavedClass("markov.chain.profile.TypicalCovariates"),
    "Rates": SavedClass("markov.chain.rates.LogLinearRates"),
    "TimeGrid": SavedClass("markov.grid.TimeGrid"),
    "Membership": SavedClass("markov.mixture.membership.Membership"),
    "MarkovMixture": SavedClass("markov.mixture.model.MarkovMixture"),
    "VisitMixture": SavedClass("markov.mixture.visits.VisitMixture"),
    "Observation": SavedClass("markov.observation.Observation", {"dated": "exact_states"}),
    "AalenJohansen": SavedClass("occupation.aalen_johansen.AalenJohansen"),
    "EncodingClassifier": SavedClass("prediction.classifier.EncodingClassifier"),
    "CountedJumps": SavedClass("prediction.jumps.CountedJumps"),
    "EncodingRegressor": SavedClass("prediction.regressor.EncodingRegressor"),
    "Cells": SavedClass("regression.differences.Cells"),
    "StateRegression": SavedClass("regression.state_regression.StateRegression"),
}
_NAMES_IN_FILE = {f"cfda_jax.{saved.path}": name for name, saved in SAVED_CLASSES.items()}


class SavedClasses:
    """The registry of saved models. It knows the listed classes, and no others."""

    def name_of(self, kind: type) -> str | None:
        # A user's subclass is saved as the class of ours that it extends.
        paths = (f"{ancestor.__module__}.{ancestor.__name__}" for ancestor in kind.__mro__)
        return next((_NAMES_IN_FILE[path] for path in paths if path in _NAMES_IN_FILE), None)

    def class_named(self, name: str) -> type:
        module, _, class_name = SAVED_CLASSES[name].path.rpartition(".")
        return getattr(importlib.import_module(f"cfda_jax.{module}"), class_name)

    def renamed_fields(self, name: str) -> Mapping[str, str]:
        return SAVED_CLASSES[name].renamed_fields
