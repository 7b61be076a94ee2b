"""Price models. The public ones are exported by `mfgjax` itself."""

from mfgjax.models.base import Model
from mfgjax.models.gaussian_drift import GaussianDrift
from mfgjax.models.observed_signal import ObservedSignal
from mfgjax.models.regime_drift import RegimeDrift
from mfgjax.models.regime_jump import RegimeJump
from mfgjax.models.regime_ou import RegimeOU

BUNDLED: dict[str, type[Model]] = {
    model.name: model
    for model in (RegimeOU, RegimeDrift, RegimeJump, GaussianDrift, ObservedSignal)
}
