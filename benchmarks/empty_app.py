"""The yardstick for the feedback route: a FastAPI route that does nothing."""

from fastapi import FastAPI, Response

app = FastAPI()


@app.post("/empty")
async def empty():
    """Answer 204, and do nothing else."""
    return Response(status_code=204)
