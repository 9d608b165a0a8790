from .design.fitting import fit
from .design.model import FeedbackModel
from .design.multi_user import JointPrecoders, joint_precoders
from .design.scheduling.reports import Report, Schedule
from .design.scheduling.scheduler import Scheduler

__all__ = [
    "FeedbackModel",
    "JointPrecoders",
    "Report",
    "Schedule",
    "Scheduler",
    "fit",
    "joint_precoders",
]
