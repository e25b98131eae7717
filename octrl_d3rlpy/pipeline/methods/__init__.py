"""The ways from a log to a policy. To add one, subclass `base.Method` and list it in `METHODS`."""

from .base import Method
from .feedback import FeedbackMethod
from .kernel import KernelMethod
from .paper import PaperMethod
from .predictive import PredictiveMethod

#: A fit takes the first that accepts its request. The last accepts any.
METHODS: list[type[Method]] = [PaperMethod, KernelMethod, PredictiveMethod, FeedbackMethod]
