# Dagster's instance settings. A dagster.yaml beside jointlife.toml replaces this one.
telemetry:
  enabled: false
python_logs:
  python_log_level: INFO
# The steps write to Dagster's event log. To capture the terminal too would hide the progress bars.
compute_logs:
  module: dagster.core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager
nux:
  enabled: false
# Runs wait for one another on the project's lock, which also covers command-line runs and is
# freed when a run is killed. A concurrency pool would keep a killed run's slot.
# A backfill's dates go one at a time, oldest first, as each is compared with the one before.
concurrency:
  runs:
    tag_concurrency_limits:
      - key: dagster/backfill
        limit: 1
run_monitoring:
  enabled: true
  free_slots_after_run_end_seconds: 60
retention:
  sensor:
    purge_after_days:
      skipped: 7
