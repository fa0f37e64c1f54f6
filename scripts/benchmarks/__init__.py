"""What scripts/bench measures. Every figure stands beside a peer from the same run."""
