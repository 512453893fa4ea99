"""A run's summary, the JSON that docs/result-file.md describes, as text for people.

Nothing heavy is imported here, so that `mather show` starts at once.
"""

from mather_hpc.workflow.report.answer_lines import verdict_lines
from mather_hpc.workflow.report.detail_lines import details
from mather_hpc.workflow.report.phrases import Line
from mather_hpc.workflow.report.terminal import describe, findings

__all__ = ["Line", "describe", "details", "findings", "verdict_lines"]
