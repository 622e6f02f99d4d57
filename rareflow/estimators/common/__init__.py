"""What all sampling methods share: running means, and Markov moves."""
