"""What a retrieval returns."""

from typing import Any

from jaxinv.core.pytrees import pytree


@pytree
class Properties:
    """Properties of the particles in a column of air. Each has the leading axes of the spectra.

    Attributes:
        dv_dlnr: The volume distribution in µm³/µm², with a last axis of radii.
        fine_volume, coarse_volume: Its integrals below and above the radius that splits the modes, in
            µm³/µm².
        fine_effective_radius, coarse_effective_radius, effective_radius: The third moment of the number
            distribution over its second, in µm, for each part and for the whole.
        fine_optical_depth: The optical depth of the fine part at 0.5 µm.
        modes: For the lognormal method, one row for the fine and one for the coarse mode: volume (µm³/µm²),
            volume median radius (µm) and standard deviation of ln r. None for the smooth method.
    """

    dv_dlnr: Any
    fine_volume: Any
    coarse_volume: Any
    fine_effective_radius: Any
    coarse_effective_radius: Any
    effective_radius: Any
    fine_optical_depth: Any
    modes: Any


@pytree
class Retrieval(Properties):
    """The `Properties` that were retrieved, and how far to trust them.

    Attributes:
        std: Their standard errors, from the noise, the prior and the uncertain refractive index.
        resolved: At each radius, the share of the prior variance that the data remove when no lognormal shape
            is assumed. Near 0 the answer is the prior.
        information: The number of independent quantities that the data fix (degrees of freedom for signal).
        predicted, predicted_fine: The optical depth in each channel, of the whole and of the fine part.
        misfit: The root mean square of the residuals over the noise.
        channels: The number of valid channels.
        status: A `jaxinv.Status` code. With TOO_FEW_DATA the values are NaN. With POOR_FIT (a misfit above 3)
            or NOT_CONVERGED they are the best that was found.
        radius: The radii in µm, common to all spectra.
    """

    std: Properties
    resolved: Any
    information: Any
    predicted: Any
    predicted_fine: Any
    misfit: Any
    channels: Any
    status: Any
    radius: Any
