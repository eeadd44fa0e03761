"""Speed, memory and accuracy studies. ``python -m benchmarks`` runs them and updates the manual."""
