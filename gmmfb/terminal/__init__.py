"""What a terminal knows of its channel: pilots, estimation and prediction."""
