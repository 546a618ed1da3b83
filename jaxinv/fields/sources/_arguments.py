"""Which models can be searched for sources or split by depth."""

from jaxinv.core.errors import InputError, argument
from jaxinv.fields._result import Model


def single_field(model: Model, what: str) -> Model:
    """The model in float64 NumPy arrays. `what`, a plural, names the work in a refusal."""
    if not isinstance(model, Model):
        raise InputError(f"{what} need a model from fields.fit or fields.load, not a {type(model).__name__}.")
    if model._metadata.columns or model._origin.ndim > 1:
        raise InputError(f"{what} need a model of one column of values, and not a batch.")
    if model._metadata.terrain is not None:
        bouguer = argument("fields.reduce(survey, 'bouguer', ...)", flag="jaxinv fit --reduce bouguer")
        raise InputError(
            f"{what} need the field of buried sources, and this model restores the attraction of the terrain. "
            f"Fit the complete Bouguer anomaly ({bouguer})."
        )
    return model._first
