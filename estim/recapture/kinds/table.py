"""The class that models each kind of histories."""

from typing import Any

from estim.data.histories import Histories
from estim.lifecycle import LifeCycle
from estim.recapture.kinds.base import KindData
from estim.recapture.kinds.encounters import LiveDeadData, MArrayData, RecaptureData, RecoveryData
from estim.recapture.kinds.followed import BiographyData, KnownFateData
from estim.recapture.kinds.jolly_seber import JollySeberData
from estim.recapture.kinds.sessions import ClosedData, RobustData

KIND_DATA: dict[str, type[KindData]] = {
    "recaptures": RecaptureData,
    "m_arrays": MArrayData,
    "known_fate": KnownFateData,
    "recoveries": RecoveryData,
    "live_dead": LiveDeadData,
    "biographies": BiographyData,
    "closed": ClosedData,
    "robust": RobustData,
    "jolly_seber": JollySeberData,
}


def model_data(
    histories: Histories,
    life_cycle: LifeCycle | None = None,
    *,
    with_entry: bool = False,
    **options: Any,
) -> KindData:
    """Check some histories for modelling. The `options` are those of `ModelData`. Models
    `with_entry` take live recaptures as another kind, whose first captures are data too."""
    kind = "jolly_seber" if with_entry and histories.kind == "recaptures" else histories.kind
    return KIND_DATA[kind](histories, life_cycle, **options)
