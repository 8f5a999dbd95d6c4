"""When to ask a controller: the supervisor, the poller and the prediction."""
