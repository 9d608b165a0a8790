"""The stepped simulator behind `compare`, `simulate` and studies. Start reading at `loop.py`."""
