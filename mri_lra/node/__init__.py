"""A DICOM node: it receives studies, denoises or measures them, and sends the results on."""

from typing import TYPE_CHECKING

from mri_lra.core.extras import lazy_names

if TYPE_CHECKING:
    from mri_lra.node.config import example_config
    from mri_lra.node.control import drop_series, release_series, retry_series
    from mri_lra.node.service import run_node
    from mri_lra.node.status import NodeStatus, node_status

__all__ = [
    "NodeStatus",
    "drop_series",
    "example_config",
    "node_status",
    "release_series",
    "retry_series",
    "run_node",
]

# Loaded on first use, so that a status check does not wait for the denoiser.
__getattr__ = lazy_names(
    __name__,
    {
        "example_config": "config",
        **dict.fromkeys(("drop_series", "release_series", "retry_series"), "control"),
        "run_node": "service",
        **dict.fromkeys(("NodeStatus", "node_status"), "status"),
    },
)
