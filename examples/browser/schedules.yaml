version: 1
schedules:
  screen-time:
    every: 15s
    metric: screen_minutes
  sleep:
    every: 30s
    metric: sleep_hours
    epsilon: 2
