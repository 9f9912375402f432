"""For operators: describe their files, plan a deployment, export it and keep it up to date.

- Jobs: `description` (what the files hold), `plan` (`make_plan`), `export` (configs for proxies and
  Kubernetes), `control` (follows live demand).
- Before a plan: `scaling` (more demand), `choice` (of a policy), `changes` (from today's).
- In a plan: `advice` (what it gains), `routes` (its weights), `losses` (of each site), `rule_costs`
  (of each rule), `trade_off` (delay against cost), `outputs` (its files).
"""
