"""From trust and forecasts to samples."""

from trustdro.data.forecasts import Forecast
from trustdro.fusion import mixture, normal, quantile
from trustdro.fusion.base import Blend, Prepare
from trustdro.fusion.mixture import fuse_mixture
from trustdro.fusion.normal import fuse_normal
from trustdro.fusion.own import Fusion, OwnFusion
from trustdro.fusion.quantile import fuse_quantiles
from trustdro.validation import check_takes, choose

__all__ = [
    "AVERAGES",
    "FUSIONS",
    "Blend",
    "Fusion",
    "chosen_fusion",
    "default_fusion",
    "fuse_mixture",
    "fuse_normal",
    "fuse_quantiles",
]

FUSIONS: dict[str, Prepare] = {
    "normal": normal.prepare,
    "quantile": quantile.prepare,
    "robust-quantile": quantile.prepare_robust,
    "mixture": mixture.prepare,
}
AVERAGES = ("normal", "quantile", "robust-quantile")  # these make a point of points


def chosen_fusion(fusion: str | Fusion) -> Prepare:
    """The built-in one of this name, or a user's own."""
    if isinstance(fusion, str):
        return choose("fusion", fusion, FUSIONS)
    check_takes("fusion", fusion, "trust", "forecast", "count")
    return OwnFusion(fusion)


def default_fusion(forecast: Forecast) -> str:
    """The paper's fusion for Normal forecasts, and the robust quantile average for every other kind."""
    return "normal" if all(cells.kind == "normal" for cells in forecast.cells) else "robust-quantile"
