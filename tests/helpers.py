import warnings
from dataclasses import replace
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

import coffea_massfit as mf
from coffea_massfit.inference.options import Options, build_model

SPS1A = (540.0, 176.8, 143.0, 96.1)
SPECTRA = [SPS1A, (1400.0, 600.0, 380.0, 250.0), (600.0, 500.0, 450.0, 100.0)]
ROOT = Path(__file__).parents[1]


def flat_branches(toy):
    """A toy's branches under NanoAOD's flat names."""
    flat = {}
    for name, values in toy.branches().items():
        flat |= {f"{name}_{field}": values[field] for field in values.fields} or {name: values}
    return flat


def write_tree(path, branches, tree="Events"):
    branches = {name: ak.Array(values) for name, values in branches.items()}
    with uproot.recreate(path) as file:
        file.mktree(tree, {name: values.type.content for name, values in branches.items()})
        if len(next(iter(branches.values()))):
            file[tree].extend(branches)
    return path


def with_columns(sample, **columns):
    return mf.Sample(replace(sample._columns, **columns).solved(), sample._recipe)


def assert_same_events(a, b):
    for name, array in a._columns.arrays().items():
        np.testing.assert_array_equal(array, b.column(name), err_msg=name)
    assert dict(a.cutflow) == dict(b.cutflow)
    assert a.cutflow.dropped == b.cutflow.dropped


def cost_of(sample, method="likelihood", **options):
    return build_model(sample, Options(method, **options)).cost


def redeclared(sample, **recipe):
    """The same events, claiming other settings."""
    return mf.Sample(sample._columns, sample._recipe.replace(**recipe))


def heard(work):
    """What ``work()`` returns, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", mf.MassFitWarning)
        value = work()
    return value, " ".join(str(warning.message) for warning in seen)


def assert_near(result, masses, slack=0.01):
    """Within three errors, and a share of the second mass."""
    errors = np.sqrt(np.diag(result.covariance))
    assert (abs(np.subtract(result.masses, masses)) < 3 * errors + slack * masses[1]).all(), result
