"""What each column of a survey table holds, judged by its name and unit.

The rules work on the meanings of a name's words, which `names` lists. A wrong choice is worse than a question, so a
column in doubt is left out, or offered beside the others.
"""

from jaxinv.io.surveys.roles._places import datum, heights, is_ground, named, plainest
from jaxinv.io.surveys.roles._values import (
    gradient,
    gradients,
    is_levelled,
    leftovers,
    sigmas,
    stage,
    usual,
    values,
)
from jaxinv.io.surveys.roles._words import cite, dimension, kind

__all__ = [
    "cite",
    "datum",
    "dimension",
    "gradient",
    "gradients",
    "heights",
    "is_ground",
    "is_levelled",
    "kind",
    "leftovers",
    "named",
    "plainest",
    "sigmas",
    "stage",
    "usual",
    "values",
]
