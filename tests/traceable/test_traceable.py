"""Every public function that is not marked convenient works under jit, vmap and grad, and lowers for CUDA.

Each subpackage has a module cases_<name>.py beside this one. Its CASES maps the name of each traceable
function to (call, x): call(x) uses the function on a float array x and returns one float array.
"""

import importlib
import re

import jax
import numpy as np
import pytest

import jaxinv


def traceable_functions():
    for package in sorted(set(jaxinv._SUBPACKAGES) - {"io", "batch"}):
        module = getattr(jaxinv, package)
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item) and not isinstance(item, type) and not hasattr(item, "_convenient"):
                yield pytest.param(package, name, id=f"{package}.{name}")


@pytest.mark.parametrize(("package", "name"), list(traceable_functions()))
def test_traceable(package, name, x64):
    call, x = importlib.import_module(f"tests.traceable.cases_{package}").CASES[name]
    x = np.asarray(x, float)
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 1.5, jax.eval_shape(call, x).shape)
    batched = jax.jit(jax.vmap(jax.value_and_grad(lambda x: (call(x) * weights).sum())))

    step = 1e-5 * rng.uniform(0.5, 1.0, x.shape) * np.where(x == 0, np.abs(x).max() or 1.0, np.abs(x))
    batch = np.stack([x, x + step, x - step])
    values, gradients = map(np.asarray, batched(batch))
    assert np.isfinite(values).all() and np.isfinite(gradients).all()
    assert np.any(gradients[0] != 0), "the case must depend on its argument"
    scale = np.abs(gradients[0] * step).sum()
    assert abs((gradients[0] * step).sum() - (values[1] - values[2]) / 2) < 1e-3 * scale

    lowered = jax.export.export(batched, platforms=["cuda"])(batch).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", lowered)
