"""Pickles name a class by its module, so the paths that earlier releases wrote go on resolving."""

import importlib
import sys
from types import ModuleType

# From an old module to the names that it held, each with its present place.
_MOVED = {
    "run.result": {"Result": "result.Result", "Story": "run.record.Story"},
    "run.simulate": {"simulate": "simulation.simulate"},
    "run.outcome": {"network_at": "run.networks.Networks"},
    "analysis.fit_result": {name: f"analysis.fit.result.{name}" for name in ("FitResult", "Fitted", "Errors")},
    "analysis.phase_result": {
        "PhaseDiagram": "analysis.phase.result.PhaseDiagram",
        "Estimate": "analysis.phase.table.Estimate",
    },
    "analysis.search": {"SearchResult": "analysis.search.find.SearchResult"},
    "analysis.exact": {"ExactResult": "analysis.exact.run.ExactResult"},
}


def keep_old_paths() -> None:
    for old, names in _MOVED.items():
        module = sys.modules.setdefault(f"torchsdn.{old}", ModuleType(f"torchsdn.{old}"))
        for name, place in names.items():
            home, _, present = place.rpartition(".")
            setattr(module, name, getattr(importlib.import_module(f"torchsdn.{home}"), present))
