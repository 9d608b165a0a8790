from .design.fitting import fit
from .design.model import FeedbackModel
from .design.multi_user import JointPrecoders, joint_precoders

__all__ = ["FeedbackModel", "JointPrecoders", "fit", "joint_precoders"]
