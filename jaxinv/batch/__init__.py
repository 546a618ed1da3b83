"""Many problems at once: sweeps over a grid of parameters, and resumable batches of commands."""

from jaxinv.core.lazy import lazy_names

__all__, __getattr__, __dir__ = lazy_names(  # a process that only hands out jobs does not need JAX
    {
        "batch._run": "run",
        "batch._sweep": "sweep",
        "batch._studies": "sweep_survey sweep_linear sweep_aerosol",
        "batch._result": "Sweep",
    }
)
