"""Speed, memory and recovery, measured beside the peers."""
