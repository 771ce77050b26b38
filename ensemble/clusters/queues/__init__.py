"""The batch queues, by the name that a profile gives as its `kind`."""

from ensemble.clusters.queues.base import Queue
from ensemble.clusters.queues.htcondor import HTCondor
from ensemble.clusters.queues.lsf import Lsf
from ensemble.clusters.queues.pbs import PbsPro, Torque
from ensemble.clusters.queues.sge import GridEngine
from ensemble.clusters.queues.slurm import Slurm

QUEUES: dict[str, Queue] = {
    "slurm": Slurm(),
    "pbs": PbsPro(),
    "torque": Torque(),
    "lsf": Lsf(),
    "sge": GridEngine(),
    "htcondor": HTCondor(),
}
