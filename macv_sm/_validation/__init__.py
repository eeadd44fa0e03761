"""How well an average predicts rows that it has not seen: discrimination, calibration and error."""
