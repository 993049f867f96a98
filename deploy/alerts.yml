# Prometheus alert rules. They assume that replicas are scraped by a job named suprabft.
groups:
  - name: suprabft
    rules:
      - alert: ReplicaDown
        expr: up{job="suprabft"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. See its log."
      - alert: NotReady
        expr: suprabft_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says why."
      - alert: ChainStalled
        expr: changes(suprabft_height[2m]) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The chain has not grown at {{ $labels.instance }}. Run suprabft status."
      - alert: ValidatorSignedTwice
        expr: suprabft_evidence_validators > 0
        labels: { severity: critical }
        annotations:
          summary: "A validator signed twice. Run suprabft evidence, and replace its key."
      - alert: ApplicationsDiverged
        expr: suprabft_diverged_peers > 0
        labels: { severity: critical }
        annotations:
          summary: "Application results differ between replicas. The status says from which height."
      - alert: PeerUnreachable
        expr: suprabft_peer_connected == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not hear from {{ $labels.peer }}."
      - alert: ClockSkew
        expr: abs(suprabft_peer_clock_offset_milliseconds) > 2000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The clocks of {{ $labels.instance }} and {{ $labels.peer }} are over 2 s apart."
      - alert: RoundsTimingOut
        expr: rate(suprabft_timeouts_total{cause="timer"}[5m]) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Rounds often wait for the timer. A leader is slow, or round_timeout is too short."
      - alert: SlowValidator
        expr: suprabft_peer_slow > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} treats {{ $labels.peer }} as slow: {{ $labels.reason }}."
      - alert: DiskFilling
        expr: suprabft_disk_free_bytes < 2 * suprabft_disk_reserve_bytes
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} will soon refuse transactions. Free space, or lower retain."
      - alert: SlowDisk
        expr: histogram_quantile(0.99, rate(suprabft_sync_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Syncs at {{ $labels.instance }} take over 100 ms, and every vote waits for one."
      - alert: LogLinesDropped
        expr: increase(suprabft_dropped_total{what="log_lines"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} loses log lines. What reads its stderr is slow or gone."
      - alert: ClientCallsFailing
        expr: >
          sum by (instance) (rate(suprabft_client_calls_total{result=~"429|5..|ResourceExhausted|Unavailable|Internal"}[5m]))
          > 0.05 * sum by (instance) (rate(suprabft_client_calls_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} fails over 5% of client calls. Its log names any limit that is reached."
      - alert: ClientWritesSlow
        expr: >
          histogram_quantile(0.99, sum by (instance, le)
          (rate(suprabft_client_call_seconds_bucket{method=~"Submit|(POST|PUT|DELETE) .*"}[5m]))) > 5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Clients of {{ $labels.instance }} wait over 5 s for a write. Run suprabft status."
      - alert: AuthenticationFailing
        expr: rate(suprabft_client_auth_failures_total[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Calls to {{ $labels.instance }} keep coming without a valid token. A client has an old one, or someone is guessing."
