"""A project's jobs: a recalibration, a revaluation, and the release of a held run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dagster as dg
from jointlife.pipelines import outcomes, run_status
from jointlife.pipelines.naming import Names
from jointlife.pipelines.project_assets import STEPS
from jointlife.warehouse.archive import publisher
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RECALIBRATION, REVALUATION
from jointlife.warehouse.errors import InputError, StorageError
from pydantic import Field


def valuation_jobs(assets: list[dg.AssetsDefinition], names: Names) -> list[Any]:
    revalued = [asset for asset in assets if not STEPS[names.step(asset.op.name)].calibrates]
    return [
        # The steps share one DuckDB file, which one process alone may write.
        dg.define_asset_job(
            names.of(job), selection, description=about, executor_def=dg.in_process_executor
        )
        for job, selection, about in (
            (RECALIBRATION, assets, "Every step, from the raw files."),
            (REVALUATION, revalued, "Revalues the portfolio with the published run's fits."),
        )
    ]


class Release(dg.Config):
    run_id: str = Field(
        "", description="The id's start is enough. Blank is the held run that awaits release."
    )


def release_job(root: Path, render: publisher.Renderer, names: Names) -> dg.JobDefinition:
    @dg.op(name=names.of("release_run"), out={})
    def release_run(context: dg.OpExecutionContext, config: Release) -> Iterator[Any]:
        archive = Archive(root)
        try:
            if not (run_id := config.run_id):
                if (waiting := archive.awaiting_release()) is None:
                    raise InputError("no held run awaits release; give run_id to restore another")
                run_id = waiting.run_id
            record = publisher.release(archive, run_id, render, context.log.info)
        except (InputError, StorageError) as error:
            raise dg.Failure(str(error), allow_retries=False) from None
        outcomes.published(root, record)
        yield run_status.released(context.instance, names, archive, record)

    @dg.job(name=names.of("release"), executor_def=dg.in_process_executor)
    def release() -> None:
        """Publishes a held run, or restores an earlier one, as `jointlife publish` does."""
        release_run()

    return release
