"""Every public function either works under jit, vmap and grad, in both precisions, or says that it does not.

Each subpackage has a module cases_<name>.py beside this one. Its CASES maps the name of each traceable function to a
`Case`. Further keys are "<name>: <variant>", and "<Class>.<method>" for a traceable method.
"""

import functools
import importlib
import inspect
import re
import warnings

import jax
import numpy as np
import pytest

import jaxinv
from tests.traceable.case import Case

PACKAGES = sorted(set(jaxinv._SUBPACKAGES) - {"io", "batch"})
# A case that set one of these would show nothing about the defaults that users get.
TUNING = re.compile(r"\w*tol(erance)?|max_\w*(steps|iterations)|iterations|_\w+")


def functions(*, traceable):
    for package in PACKAGES:
        module = getattr(jaxinv, package)
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item) and not isinstance(item, type) and hasattr(item, "_convenient") != traceable:
                yield package, name


def cases_of(package):
    return importlib.import_module(f"tests.traceable.cases_{package}").CASES


def each(pairs):
    return pytest.mark.parametrize(("package", "name"), [pytest.param(p, n, id=f"{p}.{n}") for p, n in pairs])


every_case = each(
    sorted({*functions(traceable=True), *((p, name) for p in PACKAGES for name in cases_of(p))})
)


def outcome(case, x):
    """The values, and whether every status is OK."""
    result = case.call(x)
    return (result[0], (result[1] == 0).all()) if isinstance(result, tuple) else (result, True)


def weighted(case, x):
    """A function that gives a seeded sum of the values, with the `outcome`, and the gradient of that sum."""

    def total(x):
        values, ok = outcome(case, x)
        weights = np.random.default_rng(0).uniform(0.5, 1.5, values.shape).astype(values.dtype)
        return (values * weights).sum(), (values, ok)

    return jax.value_and_grad(total, has_aux=True)(x)


@pytest.fixture
def options(package, name, monkeypatch):
    """The names of the arguments in each call of the function under test."""
    *path, last = name.partition(":")[0].split(".")
    owner = functools.reduce(getattr, path, getattr(jaxinv, package))
    function, calls = getattr(owner, last), []

    @functools.wraps(function)
    def spy(*args, **kwargs):
        calls.append({*inspect.signature(function).bind(*args, **kwargs).arguments, *kwargs})
        return function(*args, **kwargs)

    monkeypatch.setattr(owner, last, spy)
    return calls


@every_case
def test_derivatives_match_finite_differences(package, name, options, x64):
    case = Case(*cases_of(package)[name])
    x = np.asarray(case.x, float)
    size = np.where(x == 0, np.abs(x).max() or 1.0, np.abs(x))
    step = 1e-5 * np.random.default_rng(0).uniform(0.5, 1.0, x.shape) * size
    batch = np.stack([x, x + step, x - step])
    batched = jax.jit(jax.vmap(functools.partial(weighted, case)))

    (totals, (_, ok)), gradients = jax.tree.map(np.asarray, batched(batch))
    assert options, "the case must call the function through its package"
    assert not [option for call in options for option in call if TUNING.fullmatch(option)]
    assert ok.all() and np.isfinite(totals).all() and np.isfinite(gradients).all()
    assert np.any(gradients[0] != 0), "the case must depend on its argument"
    scale = np.abs(gradients[0] * step).sum()
    assert abs((gradients[0] * step).sum() - (totals[1] - totals[2]) / 2) < 1e-3 * scale

    lowered = jax.export.export(batched, platforms=["cuda"])(batch).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", lowered)


@every_case
def test_float32_is_right_or_says_so(package, name):
    case = Case(*cases_of(package)[name])
    x = np.asarray(case.x, np.float32)
    with jax.enable_x64(True):
        (_, (exact, _)), slope = jax.tree.map(
            np.asarray, jax.jit(lambda x: weighted(case, x))(x.astype(float))
        )
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # such as JAX's, that float64 was asked for
        (_, (values, ok)), gradient = jax.tree.map(np.asarray, jax.jit(lambda x: weighted(case, x))(x))

    assert values.dtype == np.float32 and np.isfinite(gradient).all()
    assert ok or case.may_fail
    if ok:
        assert np.abs(values - exact).max() <= case.float32 * np.abs(exact).max()
        size = np.where(x == 0, np.abs(x).max() or 1.0, np.abs(x))
        assert (
            np.abs((gradient - slope) * size).sum()
            <= max(0.01, 10 * case.float32) * np.abs(slope * size).sum()
        )


@each(functions(traceable=False))
def test_the_rest_say_that_they_are_not_traceable(package, name):
    function = getattr(getattr(jaxinv, package), name)
    first = next(iter(inspect.signature(function).parameters))
    with pytest.raises(
        jaxinv.InputError, match=rf"{package}\.{name} does not work under jit.*{first}"
    ) as error:
        jax.jit(lambda x: function(**{first: x}))(np.ones(3))
    for module, other in re.findall(rf"\b({'|'.join(PACKAGES)})\.(\w+)", str(error.value)):
        assert other in getattr(jaxinv, module).__all__
