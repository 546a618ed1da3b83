"""What a gradient through a survey fit costs, over the value alone; and what float32 costs and keeps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from bench._harness import figure, timed
from bench._surveys import scattered
from jaxinv import fields


def compiled(function, *arguments):
    """Its timing, and the megabytes that the compiled code needs beside its arguments."""
    jitted = jax.jit(function)
    timing = timed(lambda: jitted(*arguments))
    return timing, jitted.lower(*arguments).compile().memory_analysis().temp_size_in_bytes / 1e6


def ratio(name, function, *arguments):
    value, _ = compiled(function, *arguments)
    both, memory = compiled(jax.value_and_grad(function, tuple(range(len(arguments)))), *arguments)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both.result))
    note = f"{value.seconds:.3g} s; {both.seconds:.3g} s + {both.compile:.2g} s compile, {memory:.0f} MB"
    figure(f"{name}: value and gradient over value", both.seconds / value.seconds, at_most=3, note=note)


def survey(count):
    """A model of `count` stations with its parameters chosen, and its squared error at 500 withheld ones."""
    at, values, _ = scattered(count + 500)
    at, points, values, wanted = at[:, 500:], at[:, :500], values[500:], values[:500]
    chosen = fields.fit(at, values).parameters
    model = fields.fit(at, values, parameters=dataclasses.replace(chosen, drape=()), keep_suspects=True)

    def error(at, values, parameters, like=model):
        return jnp.mean(
            (fields.fit(at, values, parameters=parameters, like=like).predict(points) - wanted) ** 2
        )

    return model, error, (at, values, model.parameters)


def gradients(count):
    model, error, given = survey(count)
    name = f"{count:,} stations, {model.summary['solver']}"
    with jax.enable_x64(True):
        ratio(f"{name}, in the parameters", lambda parameters: error(*given[:2], parameters), given[2])
        ratio(f"{name}, in the coordinates, values and parameters", error, *given)
        ratio(f"{name}, log likelihood", model.log_likelihood, given[2])
        if model.summary["solver"] == "fast":
            ratio(f"{name}, in the parameters, without like", lambda p: error(*given[:2], p, None), given[2])


def memory_and_steps():
    """Less noise takes more steps. The same compiled gradient serves both, so its memory cannot grow with them."""
    model, error, (at, values, chosen) = survey(100_000)
    gradient = jax.jit(jax.value_and_grad(lambda parameters: error(at, values, parameters)))
    with jax.enable_x64(True):
        memory = gradient.lower(chosen).compile().memory_analysis().temp_size_in_bytes / 1e6
        for share in (10, 0.3):
            parameters = dataclasses.replace(chosen, noise=share * chosen.noise)
            seconds = timed(lambda parameters=parameters: gradient(parameters), 1).seconds
            figure(f"MB of the gradient with {share} times the noise", memory, note=f"{seconds:.3g} s")


def single_precision(count=800):
    at, _, truth = scattered(count + 500)
    at, points = (part + [[5e5], [7e6], [0]] for part in (at[:, 500:], at[:, :500]))
    noise = truth.std() / 1000
    values = truth[500:] + np.random.default_rng(1).normal(0, noise, count)
    chosen = dataclasses.replace(fields.fit(at, values).parameters, drape=())

    def predicted(values, parameters):
        return fields.fit(at, values, parameters=parameters).predict(points)

    single, _ = compiled(predicted, values.astype(np.float32), chosen)
    with jax.enable_x64(True):
        double, _ = compiled(predicted, values, jax.tree.map(np.array, chosen))
    error = np.abs(np.asarray(single.result) - np.asarray(double.result)).max() / noise
    figure("Float32 at 1,000 times the noise: largest error over the noise", error, at_most=0.25)
    note = f"{single.seconds:.3g} s + {single.compile:.2g} s compile; float64 {double.seconds:.3g} s"
    figure("Its time over that of float64", single.seconds / double.seconds, note=note)


if __name__ == "__main__":
    single_precision()
    for count in (1000, 4000, 100_000):
        gradients(count)
    memory_and_steps()
