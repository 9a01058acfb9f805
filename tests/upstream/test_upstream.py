"""What we use of PyMC and PyTensor beyond their public interface exists, and stands in one place."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.transforms import Transform
from pytensor.graph.op import Op
from scipy import stats

import pymc_im
from pymc_im.upstream import private
from pymc_im.upstream.names import ONLY_IN_PYTENSOR_2, Kinds, Ops, Transforms

SOURCE = Path(pymc_im.__file__).parent


def descendants(cls):
    for child in cls.__subclasses__():
        if child.__module__.startswith(("pymc.", "pytensor.")):
            yield child
        yield from descendants(child)


def test_every_operation_and_transform_that_we_name_exists():
    classes = {cls.__name__ for cls in descendants(Op)}
    expected = set() if pytensor.__version__.startswith("2.") else set(ONLY_IN_PYTENSOR_2)
    assert set(Ops) - classes == expected
    assert [kind for kind in Kinds if not any(kind in name for name in classes)] == []
    assert set(Transforms) <= {getattr(cls, "name", None) for cls in descendants(Transform)}


def test_the_private_functions_do_what_we_take_them_to_do():
    normal = pm.Normal.dist(1.0, 2.0)
    graphs = [f(normal, pt.constant(0.5)) for f in (private.logp, private.logcdf, private.logccdf)]
    found = pytensor.function([], [*graphs, private.support_point(normal)], mode="FAST_COMPILE")()
    law = stats.norm(1, 2)
    np.testing.assert_allclose(found, [law.logpdf(0.5), law.logcdf(0.5), law.logsf(0.5), 1], 1e-6)
    assert private.default_transform(pm.HalfNormal.dist()).name == Transforms.LOG
    assert private.core_node(pt.linalg.cholesky(pt.dtensor3()).owner).inputs[0].ndim == 2
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu") * pm.Data("x", [1.0]), observed=[0.0])
    assert list(private.find_constants(model)) == ["x"]
    assert private.MODEL_CACHE in inspect.getsource(pm.util.WithMemoization)


def test_no_other_module_names_an_operation_or_imports_a_private_name():
    classes, strays = {cls.__name__ for cls in descendants(Op)}, []
    for path in set(SOURCE.rglob("*.py")) - set(SOURCE.glob("upstream/*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Constant) and node.value in classes:
                strays.append((path.name, node.value))
            if isinstance(node, ast.ImportFrom) and node.module.startswith(("pymc.", "pytensor.")):
                strays += [(path.name, a.name) for a in node.names if a.name.startswith("_")]
    assert strays == []


CHANGED = """
import pymc as pm
original = pm.Model.make_obs_var
{before}
import pymc_im as pim
{after}
with pm.Model():
    pm.Poisson("y", pm.HalfNormal("rate"), observed=[1, 2, 6])
    print(round(float(pim.fit_im(5, replicates=0, quiet=True)["mle"]["rate"]), 4))
"""
CHANGES = {
    "gone": ("del pm.Model.make_obs_var", "pm.Model.make_obs_var = original"),
    "other arguments": (
        "pm.Model.make_obs_var = lambda self, *, given: original(self, *given)",
        "ours = pm.Model.make_obs_var; pm.Model.make_obs_var = lambda self, *a: ours(self, given=a)",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_the_package_works_if_the_wrapped_method_changes(change):
    before, after = CHANGES[change]
    script = CHANGED.format(before=before, after=after)
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "3.0\n"
