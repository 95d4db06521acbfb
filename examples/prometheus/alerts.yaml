# Alert rules for daemons that are scraped by a job named kedge. See docs/monitoring.md.
# Every node counts the whole cluster's objects, so those rules take the greatest count.
groups:
  - name: kedge
    rules:
      - alert: KedgeDaemonDown
        expr: up{job="kedge"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The daemon at {{ $labels.instance }} does not answer." }
      - alert: KedgeServiceUnavailable
        expr: max without (instance) (kedge_unavailable_services) > 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "Services that should be up and are not: {{ $value }}. See kedge mon." }
      # This one, KedgeJobFailed and KedgeTaskOverdue name the service, and need cluster.service_metrics.
      - alert: KedgeServiceDown
        expr: max without (instance) (kedge_service_unavailable) > 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.path }} should be up, and is not." }
      - alert: KedgeJobFailed
        expr: max without (instance) (kedge_job_failed) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.rid }} of {{ $labels.path }} has failed. See its logs." }
      - alert: KedgeJobsFailed
        expr: max without (instance) (kedge_failed_jobs) > 0
        labels: { severity: warning }
        annotations: { summary: "Tasks or syncs that have failed: {{ $value }}. See kedge doctor." }
      - alert: KedgeTaskOverdue
        expr: max without (instance) (kedge_task_overdue) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.rid }} of {{ $labels.path }} is overdue. See its runs." }
      - alert: KedgeTasksOverdue
        expr: max without (instance) (kedge_overdue_tasks) > 0
        labels: { severity: warning }
        annotations: { summary: "Tasks that are overdue: {{ $value }}. See kedge doctor." }
      - alert: KedgeNoPrimary
        expr: max without (instance) (kedge_primary_missing) > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.path }} has no primary, and takes no writes. See kedge mon." }
      - alert: KedgeNoSynchronousReplica
        expr: max without (instance) (kedge_sync_replica_missing) > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.path }} has no synchronous replica, and cannot fail over." }
      - alert: KedgeObjectStalled
        expr: max without (instance) (kedge_objects{phase="stalled"}) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "A {{ $labels.kind }} is stalled. See kedge doctor." }
      - alert: KedgeFailover
        expr: max without (instance) (increase(kedge_failovers_total[15m])) > 0
        labels: { severity: warning }
        annotations: { summary: "A service has failed over. See kedge events." }
      - alert: KedgeNodeDown
        expr: min without (instance) (kedge_node_up) == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "The node {{ $labels.node }} is not up." }
      - alert: KedgeLinkDown
        expr: min without (direction) (kedge_link_up) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          { summary: "{{ $labels.instance }} has lost its link {{ $labels.link }} to {{ $labels.peer }}." }
      - alert: KedgeStoreDown
        expr: kedge_store_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "etcd does not answer {{ $labels.instance }}, so nothing can fail over." }
      - alert: KedgeFencingBlocked
        expr: max without (instance) (kedge_fencing_blocked) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          { summary: "A takeover waits for {{ $labels.node }} to be powered off. See kedge doctor." }
      - alert: KedgeReplicaLate
        expr: max without (instance) (kedge_late_syncs) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "A replica is missing, or older than its max_delay. See kedge mon." }
      - alert: KedgeGitStale
        expr: kedge_sync_age_seconds{controller="gitsource"} > 3600
        labels: { severity: warning }
        annotations: { summary: "A GitSource has not been applied for an hour. See kedge get gitsource." }
      - alert: KedgeQueueBacklog
        expr: kedge_queue_keys{phase="queued"} > 100
        for: 10m
        labels: { severity: warning }
        annotations:
          { summary: "The {{ $labels.controller }} controller at {{ $labels.instance }} is falling behind." }
      - alert: KedgeCertificateExpiring
        expr: kedge_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          {
            summary: "The {{ $labels.certificate }} certificate at {{ $labels.instance }} ends within 30 days.",
          }
