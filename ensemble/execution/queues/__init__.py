"""The batch queues, by the name that a profile gives as its `kind`."""

from ensemble.execution.queues.base import Queue
from ensemble.execution.queues.htcondor import HTCondor
from ensemble.execution.queues.lsf import Lsf
from ensemble.execution.queues.pbs import PbsPro, Torque
from ensemble.execution.queues.sge import GridEngine
from ensemble.execution.queues.slurm import Slurm

QUEUES: dict[str, Queue] = {
    "slurm": Slurm(),
    "pbs": PbsPro(),
    "torque": Torque(),
    "lsf": Lsf(),
    "sge": GridEngine(),
    "htcondor": HTCondor(),
}
