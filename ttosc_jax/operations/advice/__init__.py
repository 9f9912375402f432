"""What an operator asks of one deployment that is applied once and kept.

- `judge`: routes demand over a fixed deployment, within the cloud's capacity
- `aims`: the demand that a plan is made for, and the search for it
- `decision`: the deployment that is proposed
- `headroom`: how far the peak can grow
- `defaults`: the assumed values on which the plan depends
- `summary`: all of these as `advice` in plan.json, with the verdict
"""
