"""scoringutils: ``predicted`` and ``observed``, with ``quantile_level``, ``sample_id`` or neither."""

from trustdro.io.layouts.base import Columns, Header


def recognise(header: Header) -> Columns | None:
    if "predicted" not in header.cleaned or "value" in header.cleaned:
        return None
    roles = header.keys(
        value=("predicted",), quantile=("quantile_level", "quantile"), sample=("sample_id", "sample")
    )
    return Columns("scoringutils", roles) if roles and "value" in roles else None
