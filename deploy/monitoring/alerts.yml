# Prometheus alerts. They expect the scrape job to be called "rwgate".
groups:
  - name: rwgate
    rules:
      - alert: RwgateAgentDown
        expr: up{job="rwgate"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The agent on {{ $labels.instance }} is down. Calls go on, and no new one can start.
      - alert: RwgateNotReady
        expr: rwgate_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot take new sessions. `rwgate status` says why."
      - alert: RwgateCannotEnforce
        expr: rwgate_warnings > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot enforce in full: {{ $labels.kind }}. `rwgate status` gives the remedy."
      - alert: RwgatePeerDown
        expr: rwgate_peer_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no connection to {{ $labels.peer }}."
      - alert: RwgateStoreFailing
        expr: rwgate_store_up == 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its store, and refuses every decision."
      - alert: RwgateTableNearlyFull
        expr: rwgate_table_used / (rwgate_table_limit > 0) > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.table }} table of {{ $labels.instance }} is over 90% full.
      - alert: RwgateRefusingDecisions
        expr: >-
          sum without (result) (rate(rwgate_decisions_total{result="refused"}[5m]))
          / sum without (result) (rate(rwgate_decisions_total[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses over 5% of decisions. The debug log gives each reason."
      - alert: RwgateCannotForward
        expr: rate(rwgate_dropped_packets_total{reason=~"no_route|forwarding_off|internal"}[5m]) > 10
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops permitted packets: {{ $labels.reason }}."
      - alert: RwgateSlowDisk
        expr: histogram_quantile(0.99, rate(rwgate_commit_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Decisions on {{ $labels.instance }} wait over 100 ms for the disk.
      - alert: RwgateReloadFailed
        expr: rwgate_config_current == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has refused its configuration file. `rwgate status` says why."
      - alert: RwgateUsageRecordsLost
        expr: increase(rwgate_usage_records_lost_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write its usage records."
