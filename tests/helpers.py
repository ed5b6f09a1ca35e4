import warnings
from dataclasses import replace
from pathlib import Path

import awkward as ak
import numpy as np
import uproot
import vector

import coffea_massfit as mf
from coffea_massfit.setup.building import build_model
from coffea_massfit.setup.categories import CATEGORY_OPTIONS, described
from coffea_massfit.setup.options import Options

SPS1A = (540.0, 176.8, 143.0, 96.1)
SPECTRA = [SPS1A, (1400.0, 600.0, 380.0, 250.0), (600.0, 500.0, 450.0, 100.0)]
UNCUT = mf.Selection.uncut()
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
        if name != "dataset":
            np.testing.assert_array_equal(array, b.column(name), err_msg=name)
    assert dict(a.cutflow) == dict(b.cutflow)
    assert a.cutflow.dropped == b.cutflow.dropped


def model_of(sample, method=None, constraints=(), fixed=None, **options):
    own = {name: options.pop(name) for name in CATEGORY_OPTIONS if name in options}
    return build_model(
        described(sample, **own).categories, Options(method, constraints=constraints, fixed=fixed, **options)
    )


def cost_of(sample, method="likelihood", **options):
    return model_of(sample, method, **options).cost.parts[0]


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
    assert (abs(np.subtract(result.masses, masses)) <= 3 * errors + slack * masses[1]).all(), result


def as_data(branches, run=7):
    kept = {name: values for name, values in branches.items() if name != "genWeight"}
    return kept | {"run": np.full(len(branches["event"]), run, np.uint32)}


def dileptons_from_z_bosons(n_events, seed, has_met=True):
    """Two Z bosons and two jets that know nothing of each other, made without the package's generator."""
    rng = np.random.default_rng(seed)

    def flying(mass, pt):
        phi, eta = rng.uniform(-np.pi, np.pi, n_events), rng.normal(0, 1, n_events)
        return vector.array({"pt": pt, "eta": eta, "phi": phi, "mass": mass + 0 * pt})

    def records(*parts):
        fields = {
            name: np.stack([getattr(p, name) for p in parts], 1) for name in ("px", "py", "pz", "energy")
        }
        return ak.from_regular(ak.zip(fields | {"charge": np.tile([1, -1], (n_events, 1))}))

    def dilepton():
        mass = 91.19 + 1.25 * rng.standard_cauchy(n_events).clip(-20, 20) + rng.normal(0, 1.2, n_events)
        boson, direction = flying(mass, rng.gamma(2, 45, n_events)), rng.normal(size=(3, n_events))
        at_rest = direction / np.linalg.norm(direction, axis=0) * mass / 2
        lepton = vector.array(dict(zip(("px", "py", "pz", "energy"), (*at_rest, mass / 2)))).boost_p4(boson)
        return records(lepton, boson - lepton)

    jets = records(*(flying(0, 30 + rng.exponential(70, n_events)) for _ in range(2)))
    met = ak.zip(dict(zip(("px", "py"), rng.normal(0, 90 if has_met else 18, (2, n_events)))))
    return mf.Sample.from_objects(jets=jets, electrons=dilepton(), muons=dilepton(), met=met, selection=UNCUT)


def detected(masses, n_events, seed, **options):
    """Toys with the default detector and extra jets."""
    toy = mf.generate(masses, n_events, seed=seed, smearing=mf.Detector(), extra_jets=0.5, **options)
    return toy.sample(UNCUT)


def shipped(name, *selection, **options):
    """One of the Pythia samples in tests/data."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.MassFitWarning)
        return mf.select(ROOT / "tests" / "data" / f"{name}.root", *selection, **options)


def delphes(name):
    """One of the Herwig samples in tests/data."""
    return shipped(name, ntuple=mf.Ntuple.delphes())
