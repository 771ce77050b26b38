"""Each queue's commands are scripts here, which answer in the words of the real ones."""

import os
import re
from dataclasses import dataclass

import pytest

from ensemble import EnsembleWarning, InputError, UnfinishedError
from ensemble.execution.jobs import Jobs
from ensemble.execution.profile import Profile


@dataclass
class Words:
    commands: tuple[str, str, str]  # to submit, to ask and to cancel
    taken: str
    waiting: str
    gone: tuple[str, int]
    silent: str
    rejected: str


PBS_TABLE = "Job id Name User Time Use S Queue\n------ ---- ---- ---- - -----\n7.head e me 0 Q b"
WORDS = {
    "slurm": Words(
        ("sbatch", "squeue", "scancel"),
        "Submitted batch job 7",
        "PENDING Priority",
        ("slurm_load_jobs error: Invalid job id specified", 1),
        "error: Socket timed out on send/recv operation",
        "sbatch: error: invalid partition specified: x",
    ),
    "pbs": Words(
        ("qsub", "qstat", "qdel"),
        "7.head",
        PBS_TABLE,
        ("qstat: 7.head Job has finished, use -x or -H to obtain historical job information", 35),
        "Connection refused\ncannot connect to server head (errno=15010)",
        "qsub: Unknown queue",
    ),
    "torque": Words(
        ("qsub", "qstat", "qdel"),
        "7.head",
        PBS_TABLE,
        ("qstat: Unknown Job Id Error 7.head", 153),
        "Unable to communicate with head(10.0.0.1)\nCannot connect to specified server host",
        "qsub: submit error (Unknown queue)",
    ),
    "lsf": Words(
        ("bsub", "bjobs", "bkill"),
        "Job <7> is submitted to default queue <normal>.",
        "7 PEND",
        ("Job <7> is not found", 255),
        "LSF is down. Please wait ...",
        "x: No such queue. Job not submitted.",
    ),
    "sge": Words(
        ("qsub", "qstat", "qdel"),
        'Your job 7 ("ensemble") has been submitted',
        "job_number: 7\nowner: me",
        ("Following jobs do not exist:\n7", 1),
        "error: commlib error: got select error (Connection refused)",
        'Unable to run job: Job was rejected because job requests unknown queue "x".',
    ),
    "htcondor": Words(
        ("condor_submit", "condor_q", "condor_rm"),
        "Submitting job(s).\n1 job(s) submitted to cluster 7.",
        "1 undefined",
        ("", 0),
        "ERROR: Can't find address of local schedd",
        "ERROR: on Line 3 of submit file: x is not valid",
    ),
}
every_queue = pytest.mark.parametrize("kind", WORDS)


class Site:
    """A queue that takes jobs and keeps them waiting, until a test makes it answer otherwise."""

    def __init__(self, kind, folder, jobs):
        self.words, self.folder, self.now = WORDS[kind], folder, 0.0
        self.submit, self.ask, self.cancel = self.words.commands
        self.answer(self.submit, self.words.taken)
        self.answer(self.ask, self.words.waiting)
        self.answer(self.cancel, "")
        profile = Profile(kind=kind, jobs=jobs, tls=False)
        self.jobs = Jobs(profile, "tcp://127.0.0.1:1", folder, clock=lambda: self.now)

    def answer(self, command, text, status=0):
        (self.folder / f"{command}.says").write_text(text)
        stream = 2 if status else 1
        script = f'#!/bin/sh\necho "$@" >>"$0.calls"\ncat "$0.says" >&{stream}\nexit {status}\n'
        (self.folder / command).write_text(script)
        (self.folder / command).chmod(0o755)

    def calls(self, command):
        path = self.folder / f"{command}.calls"
        return len(path.read_text().splitlines()) if path.exists() else 0

    def wait(self, seconds, workers=None, tasks=100):
        for _ in range(seconds // 5):
            self.jobs.step(workers or {}, tasks)
            self.now += 5


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    return lambda kind, jobs=2: Site(kind, tmp_path, jobs)


@every_queue
def test_a_queue_that_cannot_be_asked_loses_no_job_and_is_asked_ever_less_often(kind, site):
    queue = site(kind)
    queue.answer(queue.ask, queue.words.silent, 1)
    queue.wait(1800)
    assert (queue.calls(queue.submit), queue.calls(queue.cancel)) == (2, 0)
    assert 8 <= queue.calls(queue.ask) <= 12  # after 5, 10, 20, ... s, and then every 300 s
    assert "cannot be asked" in queue.jobs.awaited
    assert queue.words.silent.split("\n")[0] in queue.jobs.awaited
    queue.answer(queue.ask, queue.words.waiting)
    queue.wait(300)
    assert re.fullmatch(r"waiting in the queue: 2 jobs( \(Priority\))?", queue.jobs.awaited)


@every_queue
def test_a_submission_that_times_out_is_tried_again(kind, site):
    queue = site(kind)
    queue.answer(queue.submit, queue.words.silent, 1)
    queue.wait(600)
    assert "does not answer" in queue.jobs.awaited and queue.calls(queue.submit) == 7
    queue.answer(queue.submit, queue.words.taken)
    queue.wait(300)
    assert queue.calls(queue.submit) == 9 and "2 jobs" in queue.jobs.awaited


@every_queue
def test_a_job_that_is_gone_is_replaced_until_three_in_a_row_never_connect(kind, site):
    queue = site(kind, jobs=1)
    queue.answer(queue.ask, *queue.words.gone)
    (queue.folder / "ensemble-2.log").write_text("python: not found")
    with pytest.raises(UnfinishedError, match=r"3 jobs in a row.*python: not found"):
        queue.wait(100)
    assert queue.calls(queue.submit) == 3


@every_queue
def test_a_first_job_that_is_rejected_ends_the_run_with_the_queues_words(kind, site):
    queue = site(kind)
    queue.answer(queue.submit, queue.words.rejected, 1)
    with pytest.raises(InputError, match=re.escape(queue.words.rejected)):
        queue.wait(5)


def test_lsf_may_reject_a_job_with_exit_status_0(site):
    queue = site("lsf")
    queue.answer(queue.submit, "Request aborted by esub. Job not submitted.")
    with pytest.raises(InputError, match="aborted by esub"):
        queue.wait(5)


def test_a_limit_on_jobs_does_not_end_a_run_that_has_some(site):
    queue = site("slurm")
    queue.wait(5, tasks=1)
    queue.answer(queue.submit, "sbatch: error: QOSMaxSubmitJobPerUserLimit", 1)
    queue.wait(7200, {"ensemble-0": True})
    assert "takes no more jobs for now" in queue.jobs.awaited and not queue.calls(queue.cancel)


def test_a_queue_that_is_down_for_an_hour_ends_the_run(site):
    queue = site("slurm")
    queue.answer(queue.submit, queue.words.silent, 1)
    queue.wait(3600)
    with pytest.raises(UnfinishedError, match="No job could be submitted"):
        queue.wait(400)


def test_a_command_that_hangs_counts_as_no_answer(site, monkeypatch):
    monkeypatch.setattr("ensemble.execution.queues.base.TIMEOUT", 0.2)
    queue = site("slurm")
    (queue.folder / queue.submit).write_text("#!/bin/sh\nexec sleep 60\n")
    queue.wait(5)
    assert "gave no answer" in queue.jobs.awaited


@pytest.mark.parametrize(
    ("kind", "says"),
    [
        ("htcondor", "5 Error from slot1: Job has gone over memory limit"),
        ("sge", "job_number: 7\nerror reason    1: Job has gone over memory limit"),
    ],
)
def test_a_job_that_is_listed_and_will_never_run_is_removed_with_its_reason(kind, says, site):
    queue = site(kind, jobs=1)
    queue.answer(queue.ask, says)
    with pytest.raises(UnfinishedError, match="gone over memory limit"):
        queue.wait(100)
    queue.jobs.close()
    assert queue.calls(queue.cancel) == queue.calls(queue.submit) == 3


def test_a_job_that_a_person_holds_is_waited_for_and_said_to_be_held(site):
    queue = site("htcondor")
    queue.answer(queue.ask, "5 via condor_hold (by user me)")
    queue.wait(600)
    assert queue.jobs.awaited == "held in the queue: 2 jobs (via condor_hold (by user me))"


def test_jobs_that_cannot_be_cancelled_are_named(site, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    queue = site("slurm", jobs=1)
    queue.wait(5)
    queue.answer(queue.cancel, queue.words.silent, 1)
    with pytest.warns(EnsembleWarning, match="scancel 7"):
        queue.jobs.close()


def test_pbs_points_to_torque_where_select_is_unknown(site):
    queue = site("pbs")
    queue.answer(
        queue.submit, "qsub: submit error (Unknown resource type  Resource_List.select)", 1
    )
    with pytest.raises(InputError, match='kind = "torque"'):
        queue.wait(5)


@pytest.mark.parametrize("answer", ["Submitted batch job 7 on cluster far", "7;far"])
def test_a_job_on_a_named_cluster_is_asked_for_and_cancelled_there(answer, site, tmp_path):
    queue = site("slurm", jobs=1)
    queue.answer("sbatch", answer)
    queue.answer("squeue", "CLUSTER: far\nPENDING Priority")
    queue.wait(120)
    assert queue.calls("sbatch") == 1 and "Priority" in queue.jobs.awaited
    queue.answer("squeue", "CLUSTER: far")
    queue.wait(45)
    assert queue.calls("sbatch") > 1
    queue.jobs.close()
    for command in ("squeue", "scancel"):
        lines = (tmp_path / f"{command}.calls").read_text().splitlines()
        assert lines and all(line.endswith("7 --clusters=far") for line in lines)
