# Prometheus alert rules for inplay. They assume that the scrape job is named "inplay".
groups:
  - name: inplay
    rules:
      - alert: InplayDown
        expr: up{job="inplay"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "inplay on {{ $labels.instance }} does not answer"
          description: "An attached filter keeps working without the daemon, but new interfaces get none."

      - alert: InplayUnhealthy
        expr: inplay_healthy == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The filter on {{ $labels.instance }} is not what its files ask for"
          description: "`inplay status` lists the problems."

      - alert: InplayHasNoPolicy
        expr: inplay_policy_loaded == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No policy is in force on {{ $labels.instance }}"
          description: "`inplay status` says why."

      - alert: InplayInterfaceUnfiltered
        expr: inplay_interface_state{state="failed"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.instance }} is not filtered"
          description: "`inplay status` gives the cause and the remedy."

      - alert: InplayInterfaceAbsent
        expr: inplay_interface_state{state="pending"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no interface {{ $labels.interface }}"
          description: "If it has come up under another name, it is not filtered."

      - alert: InplayRunsLastGoodPolicy
        expr: inplay_policy_last_good == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} started with the last good policy in place of its files"
          description: "Mend the files and reload."

      - alert: InplayReloadRefused
        expr: inplay_last_reload_successful == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The latest reload on {{ $labels.instance }} was refused"
          description: "The policy before it is still in force. `inplay status` gives the error."

      - alert: InplayFlowTableFilling
        expr: inplay_flows / inplay_flows_capacity > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The flow table on {{ $labels.instance }} is {{ $value | humanizePercentage }} full"
          description: "Raise flows.capacity, or look for the cause with `inplay flows`."

      - alert: InplayFlowsNotRecorded
        expr: increase(inplay_events_total{event="flow_table_full"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no room for new flows, so their replies are not let in"
          description: "Raise flows.capacity."

      - alert: InplayPolicyNearBudget
        expr: inplay_diagram_size_bytes / inplay_diagram_budget_bytes > 0.8
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The policy on {{ $labels.instance }} takes {{ $value | humanizePercentage }} of its budget"
          description: "A larger one may be refused. Raise max_memory."
