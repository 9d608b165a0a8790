"""Header names and media types that both ends use."""

MODEL_HEADER = "GMMFB-Model"
"""On a report: the model that encoded it. On the answer: the model that the cell now serves."""
IDEMPOTENCY_HEADER = "Idempotency-Key"
SUM_RATE_HEADER = "GMMFB-Expected-Sum-Rate"
MSGPACK = "application/msgpack"
PROBLEM_JSON = "application/problem+json"
