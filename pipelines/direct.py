"""A job's steps in order, in this process: how the command line runs them."""

import uuid
from concurrent.futures import ThreadPoolExecutor

from jointlife.assets.node import RECALIBRATION, Node, Result
from jointlife.assets.reporting import Computed, nodes_of
from jointlife.assets.step import STEPS
from jointlife.pipelines.ahead import Ahead
from jointlife.pipelines.follower import Begun, Follower
from jointlife.pipelines.session import Session, killed_runs, open_run
from jointlife.warehouse.steps.run import Run

_RATES = "premium_rates"


def _obstacles(node: Node, failed: set[str]) -> set[str]:
    """Every input is validated, to name all their faults. After that, any failure ends the run."""
    return failed & STEPS[node.name].ancestors() if node.stage in ("raw", "validated") else failed


def perform(session: Session, job: str, follower: Follower | None = None) -> Run:
    tell, failed = follower.tell if follower else lambda news: None, set[str]()
    with open_run(session, str(uuid.uuid4()), job, print) as run, ThreadPoolExecutor(1) as thread:
        nodes, rates = nodes_of(run.settings), None
        tell(Begun(run.record.run_id, job, nodes, killed_runs(run)))
        for node in (node for node in nodes if job == RECALIBRATION or not node.calibrates):
            if node.name == "reserves" and not failed:
                # A book of one batch takes one core. The rate tables need no policy.
                rates = Ahead(run, _RATES, thread, then=session.load_renderer)
            ahead = rates if node.name == _RATES else None
            if not ahead and (obstacles := _obstacles(node, failed)):
                result = Result(failure=f"It was not computed, as {min(obstacles)} failed.")
            elif (result := ahead.result() if ahead else Computed(run).of(node.name)).failure:
                failed.add(node.name)
            tell((node.name, result))
    return run
