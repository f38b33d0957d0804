# Merge this into your Alertmanager's file, with this route first.
route:
  receiver: your-default
  routes:
    - receiver: nobody
      matchers: ['alertname="TidewattServerResting"']
receivers:
  - name: your-default
  - name: nobody
inhibit_rules:
  # If sites share server names, add `site` to `equal`, and to every alert.
  - source_matchers: ['alertname="TidewattServerResting"']
    target_matchers: ['alertname!="TidewattServerResting"']
    equal: [server]
  - source_matchers: ['alertname="TidewattServerResting"', 'server_host!=""']
    target_matchers: ['alertname!="TidewattServerResting"']
    equal: [server_host]
